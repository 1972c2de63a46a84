package main

import (
	"bytes"
	"errors"
	"os"
	"runtime/pprof"

	"github.com/google/pprof/profile"
)

// A profiler joins the CPU profiles of many rounds. A nil one records nothing.
type profiler struct{ parts []*profile.Profile }

func (p *profiler) during(work func()) {
	if p == nil {
		work()
		return
	}
	var part bytes.Buffer
	check(pprof.StartCPUProfile(&part))
	func() {
		defer pprof.StopCPUProfile()
		work()
	}()
	p.parts = append(p.parts, must(profile.Parse(&part)))
}

func (p *profiler) write(path string) error {
	if len(p.parts) == 0 {
		return errors.New("-cpuprofile: none of the chosen rows is profiled")
	}
	merged, err := profile.Merge(p.parts)
	if err != nil {
		return err
	}
	var out bytes.Buffer
	if err := merged.Write(&out); err != nil {
		return err
	}
	return os.WriteFile(path, out.Bytes(), 0o644)
}
