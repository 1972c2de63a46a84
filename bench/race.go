package main

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

// A side is one way to do a row's work.
type side struct {
	name string
	ours bool
	// call does the work for one key's index, and checks the answer.
	call func(i int) error
	// callers overrides the race's number.
	callers int
	// trace overrides the race's order of keys.
	trace []int32
	// drain finishes background work, on the clock.
	drain func()
	// watch runs before each round, off the clock. What it returns runs after the
	// round, and fails the row unless the calls were what the row says.
	watch func() (verify func(calls int))
}

func cores() int { return runtime.GOMAXPROCS(0) }

// shuffled returns each index below n once, in an order that is always the same.
func shuffled(n int) []int32 {
	trace := make([]int32, n)
	for i, index := range rand.New(rand.NewPCG(1, 2)).Perm(n) {
		trace[i] = int32(index)
	}
	return trace
}

// race times the sides in turn, and returns a series for each. All of them stay
// alive throughout, so the collector sees the same heap whichever is running.
func (l *lab) race(callers int, trace []int32, sides ...side) []series {
	results := make([]series, len(sides))
	runners := make([]runner, len(sides))
	for i, s := range sides {
		if s.trace == nil {
			s.trace = trace
		}
		results[i].name, runners[i] = s.name, newRunner(s, cmp.Or(s.callers, callers))
		runners[i].round(l.round/2, nil) // warms up
	}
	for round := range l.rounds {
		for turn := range sides {
			i := (round + turn) % len(sides) // no side always goes first
			var profiler *profiler
			if sides[i].ours {
				profiler = l.profiler
			}
			cost, allocs := runners[i].round(l.round, profiler)
			results[i].values = append(results[i].values, cost)
			results[i].allocs = append(results[i].allocs, allocs)
		}
	}
	return results
}

// A runner keeps each caller's place in the trace from one round to the next.
type runner struct {
	side
	places []int
}

func newRunner(s side, callers int) runner {
	r := runner{side: s, places: make([]int, callers)}
	for caller := range r.places {
		r.places[caller] = caller * len(s.trace) / callers
	}
	return r
}

// round returns the elapsed nanoseconds and the allocations, each divided by the
// calls of all callers.
func (r runner) round(d time.Duration, profiler *profiler) (cost, allocs float64) {
	verify := func(int) {}
	if r.watch != nil {
		verify = r.watch()
	}
	runtime.GC() // no side pays for another's garbage
	var before, after runtime.MemStats
	var calls int
	var err error
	var elapsed time.Duration
	profiler.during(func() {
		runtime.ReadMemStats(&before)
		start := time.Now()
		if calls, err = r.spin(d); r.drain != nil {
			r.drain()
		}
		elapsed = time.Since(start)
		runtime.ReadMemStats(&after)
	})
	verify(calls)
	require(err == nil, "%s: %w", r.name, err)
	return float64(elapsed) / float64(calls), float64(after.Mallocs-before.Mallocs) / float64(calls)
}

func (r runner) spin(d time.Duration) (int, error) {
	// Padded, so that no side's writes share a cache line with the flag.
	stop := new(struct {
		_ [64]byte
		atomic.Bool
		_ [64]byte
	})
	defer time.AfterFunc(d, func() { stop.Store(true) }).Stop()
	var total atomic.Int64
	err := together(len(r.places), func(caller int) error {
		place, calls := r.places[caller], int64(0)
		for calls == 0 || !stop.Load() {
			if err := r.call(int(r.trace[place])); err != nil {
				return err
			}
			if calls, place = calls+1, place+1; place == len(r.trace) {
				place = 0
			}
		}
		r.places[caller] = place
		total.Add(calls)
		return nil
	})
	return int(total.Load()), err
}

// together runs work on that many goroutines, and returns one of their errors.
func together(callers int, work func(caller int) error) error {
	errs := make([]error, callers)
	var group sync.WaitGroup
	for caller := range callers {
		group.Go(func() { errs[caller] = work(caller) })
	}
	group.Wait()
	return cmp.Or(errs...)
}

// each calls work once for every index below n.
func (l *lab) each(callers, n int, work func(i int) error) {
	check(together(callers, func(caller int) error {
		for i := caller; i < n; i += callers {
			if err := work(i); err != nil {
				return fmt.Errorf("key %d: %w", i, err)
			}
		}
		return nil
	}))
}
