package storetest

import (
	"errors"
	"fmt"
	"runtime"
	"sync"

	"github.com/lastgood-go/lastgood/hybrid/store"
)

// A verdict stands in for a testing.T, and gathers what one check finds.
type verdict struct {
	check  string
	mu     sync.Mutex
	faults []error
}

// judge runs c on a goroutine of its own, which Fatalf and Skip may end.
func judge(c check, s store.Store, opts Options) error {
	v := &verdict{check: c.name}
	var running sync.WaitGroup
	running.Go(func() { c.run(newEnv(v, s, opts)) })
	running.Wait()
	v.mu.Lock()
	defer v.mu.Unlock()
	return errors.Join(v.faults...)
}

func (*verdict) Helper() {}

func (*verdict) Skip(...any) { runtime.Goexit() }

func (v *verdict) Errorf(format string, args ...any) {
	fault := fmt.Errorf("storetest: %s: %s", v.check, fmt.Sprintf(format, args...))
	v.mu.Lock()
	defer v.mu.Unlock()
	v.faults = append(v.faults, fault)
}

func (v *verdict) Fatalf(format string, args ...any) {
	v.Errorf(format, args...)
	runtime.Goexit()
}
