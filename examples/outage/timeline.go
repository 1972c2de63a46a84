package main

import (
	"context"
	"fmt"
	"io"
	"strings"
	"sync/atomic"

	"github.com/lastgood-go/lastgood/hybrid"
	"github.com/lastgood-go/lastgood/observe"
)

const (
	columns  = "%4v %-7v │ %-10v %5v %5v %6v %5v %-9v %7v │ %-10v %5v %6v %5v %7v\n"
	barWidth = 10
)

// A timeline prints a row for each second, and the totals.
type timeline struct {
	out           io.Writer
	cache         *hybrid.Cache
	seconds       int
	with, without counts
	reads, writes atomic.Int64 // of the store
}

func newTimeline(out io.Writer, cache *hybrid.Cache, rate int) *timeline {
	t := &timeline{out: out, cache: cache}
	cache.Observe(observe.Hooks{Step: func(ctx context.Context, step observe.Step) (context.Context, func(observe.StepEnd)) {
		switch step.Kind {
		case observe.StoreGet:
			t.reads.Add(1)
		case observe.StoreSet:
			t.writes.Add(1)
		}
		return ctx, nil
	}})
	fmt.Fprintf(out, "%d requests a second for %d items, to each side.   █ fresh  ▒ stale  · failed\n\n", rate, items)
	fmt.Fprintf(out, "%12s │ %-53s │ %s\n", "", "with lastgood", "with no policy")
	fmt.Fprintf(out, columns, "time", "backend", "", "fresh", "stale", "failed", "calls", "breaker", "p99 ms", "", "fresh", "failed", "calls", "p99 ms")
	t.rule()
	return t
}

func (t *timeline) add(s *second) {
	with, without := s.with.read(), s.without.read()
	t.seconds++
	t.with.add(with)
	t.without.add(without)
	t.row(fmt.Sprint(t.seconds, "s"), s.health, s.breaker, with, without)
}

func (t *timeline) finish() {
	t.rule()
	t.row("all", "", "", t.with, t.without)
	fmt.Fprintf(t.out, "\nWith lastgood, %d requests failed and the backend got %d calls. With no policy, %d failed and it got %d.\n",
		t.with.failed, t.with.calls, t.without.failed, t.without.calls)
	if stats := t.cache.Stats(); stats.Link != "" {
		fmt.Fprintf(t.out, "Redis: %d reads, %d writes, %d errors.\n", t.reads.Load(), t.writes.Load(), stats.StoreErrors)
	}
}

func (t *timeline) row(time string, health health, breaker observe.BreakerState, with, without counts) {
	p99 := func(c counts) string { return fmt.Sprintf("%.1f", c.p99().Seconds()*1000) }
	fmt.Fprintf(t.out, columns, time, health,
		bar(with), with.fresh, with.stale, with.failed, with.calls, breaker, p99(with),
		bar(without), without.fresh, without.failed, without.calls, p99(without))
}

func (t *timeline) rule() {
	fmt.Fprintf(t.out, "%s┼%s┼%s\n", strings.Repeat("─", 13), strings.Repeat("─", 55), strings.Repeat("─", 38))
}

func bar(c counts) string {
	all := max(len(c.latencies), 1)
	cells := func(n int) int { return (n*barWidth + all/2) / all }
	fresh, answered := cells(c.fresh), cells(c.fresh+c.stale)
	return strings.Repeat("█", fresh) + strings.Repeat("▒", answered-fresh) + strings.Repeat("·", barWidth-answered)
}
