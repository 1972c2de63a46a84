package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"runtime/debug"
	"strings"
)

const (
	beginMarker = "<!-- begin generated figures -->"
	endMarker   = "<!-- end generated figures -->"
)

// A page is the manual's page of figures, with its chart.
type page struct{ dir string }

// openPage finds a mistake before the run, not after it.
func openPage(dir string) (*page, error) {
	p := &page{dir}
	_, _, err := p.prose()
	return p, err
}

func (p *page) path(extension string) string { return filepath.Join(p.dir, "performance."+extension) }

// prose returns what stands before and after the figures.
func (p *page) prose() (head, tail string, err error) {
	text, err := os.ReadFile(p.path("md"))
	if err != nil {
		return "", "", err
	}
	head, rest, _ := strings.Cut(string(text), beginMarker)
	_, tail, found := strings.Cut(rest, endMarker)
	if !found {
		return "", "", fmt.Errorf("%s lacks %s followed by %s", p.path("md"), beginMarker, endMarker)
	}
	return head, tail, nil
}

func (p *page) write(command, setup string, lines []line) error {
	head, tail, err := p.prose()
	if err != nil {
		return err
	}
	text := fmt.Sprintf("%s%s\n\nMeasured by `%s` on %s.\n\nPeers: %s.\n\n%s\n%s%s", head, beginMarker, command, setup, peerVersions(), tables(lines), endMarker, tail)
	if err := os.WriteFile(p.path("svg"), []byte(chart(lines)), 0o644); err != nil {
		return err
	}
	return os.WriteFile(p.path("md"), []byte(text), 0o644)
}

func tables(lines []line) string {
	var targets, others strings.Builder
	for _, l := range lines {
		cells := fmt.Sprintf("| %s | %s | %s | %s | %s |", l.work, l.ours, l.peer.name, l.peer, l.spread())
		switch {
		case l.target == 0:
			fmt.Fprintln(&others, cells)
		case l.met():
			fmt.Fprintf(&targets, "%s %s | met |\n", cells, l.goal())
		default:
			fmt.Fprintf(&targets, "%s %s | **missed** |\n", cells, l.goal())
		}
	}
	const header, rule = "| Work | lastgood | Against | Its figure | Ratio (range) |", "| --- | --- | --- | --- | --- |"
	return "### Targets\n\n" + header + " Target | Result |\n" + rule + " --- | --- |\n" + targets.String() +
		"\n### Other comparisons\n\n" + header + "\n" + rule + "\n" + others.String()
}

func machine() string {
	cpus, _ := os.ReadFile("/proc/cpuinfo")                        // only Linux has it
	redis, _ := exec.Command("redis-server", "--version").Output() // its rows report its absence
	find := func(pattern string, text []byte, otherwise string) string {
		if match := regexp.MustCompile(pattern).FindSubmatch(text); match != nil {
			return string(match[1])
		}
		return otherwise
	}
	return fmt.Sprintf("%d cores of %s, %s/%s, %s, Redis %s", cores(), find(`model name\s*: (.+)`, cpus, "an unnamed processor"),
		runtime.GOOS, runtime.GOARCH, runtime.Version(), find(`v=(\S+)`, redis, "not found"))
}

func peerVersions() string {
	peer := regexp.MustCompile(`^github.com/(.*/(otter|sturdyc|cache|go-redis|rueidis|httpcache|freecache))(/v\d+)?$`)
	var versions []string
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, module := range info.Deps {
			if match := peer.FindStringSubmatch(module.Path); match != nil {
				versions = append(versions, match[1]+" "+module.Version)
			}
		}
	}
	return strings.Join(versions, ", ")
}
