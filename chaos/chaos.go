// Package chaos injects faults into a loader or a store, so that an outage can be
// rehearsed before it happens.
//
// An [Injector] is a switch and a seeded source of chance. Wrap the real loader or
// store with it for good, and turn it on when it is time to practise.
package chaos

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

// ErrInjected is the error of an injected failure, unless [Faults] names another.
var ErrInjected = errors.New("chaos: injected failure")

// Faults says what goes wrong, and how often. Each rate is a share of calls, from
// 0, the default, to 1, and is drawn on its own. A call is first delayed, and then
// meets the first of a hang, an error and a substitute that it drew.
type Faults struct {
	// LatencyRate is the share of calls that are delayed by Latency.
	LatencyRate float64
	// Latency is the delay.
	Latency time.Duration
	// HangRate is the share of calls that block until their context ends, or the
	// injector is next set or turned off.
	HangRate float64
	// ErrorRate is the share of calls that fail with Err.
	ErrorRate float64
	// Err is the failure. The default is [ErrInjected].
	Err error
	// SubstituteRate is the share of a loader's calls that return a substitute.
	SubstituteRate float64
}

// An Injector decides which calls meet a fault. It starts off, and is safe for
// concurrent use. With the same seed, the same calls in the same order meet the
// same faults.
type Injector struct {
	spell atomic.Pointer[spell]

	mu     sync.Mutex
	chance *rand.Rand
}

// A spell is the time for which one Faults is in force.
type spell struct {
	Faults
	over context.Context
	end  context.CancelFunc
}

// New returns an injector that is off.
func New(seed uint64) *Injector {
	in := &Injector{chance: rand.New(rand.NewPCG(seed, 0))}
	in.Off()
	return in
}

// On puts faults in force, in place of any before. If a setting is wrong, it names
// it and changes nothing.
func (in *Injector) On(faults Faults) error {
	var errs []error
	for i, rate := range []float64{faults.LatencyRate, faults.HangRate, faults.ErrorRate, faults.SubstituteRate} {
		if valid := rate >= 0 && rate <= 1; !valid {
			name := []string{"LatencyRate", "HangRate", "ErrorRate", "SubstituteRate"}[i]
			errs = append(errs, fmt.Errorf("chaos: %s must be from 0 to 1, got %v", name, rate))
		}
	}
	if faults.Latency < 0 {
		errs = append(errs, fmt.Errorf("chaos: Latency must not be negative, got %v", faults.Latency))
	}
	if len(errs) == 0 {
		in.begin(faults)
	}
	return errors.Join(errs...)
}

// Off ends all faults. Calls that are hanging or delayed go on at once.
func (in *Injector) Off() { in.begin(Faults{}) }

func (in *Injector) begin(faults Faults) {
	next := &spell{Faults: faults}
	next.over, next.end = context.WithCancel(context.Background())
	if last := in.spell.Swap(next); last != nil {
		last.end()
	}
}

// A draw is the faults that one call meets.
type draw struct{ delay, hang, fail, substitute bool }

func (in *Injector) draw(s *spell) draw {
	if s.LatencyRate+s.HangRate+s.ErrorRate+s.SubstituteRate == 0 {
		return draw{}
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	hits := func(rate float64) bool { return in.chance.Float64() < rate }
	return draw{hits(s.LatencyRate), hits(s.HangRate), hits(s.ErrorRate), hits(s.SubstituteRate)}
}

// strike inflicts one call's faults, and says whether it should return a substitute.
func (in *Injector) strike(ctx context.Context) (substitute bool, err error) {
	s := in.spell.Load()
	d := in.draw(s)
	if d.delay || d.hang {
		var elapsed <-chan time.Time
		if !d.hang {
			elapsed = time.After(s.Latency)
		}
		select {
		case <-elapsed:
		case <-s.over.Done():
			return false, nil
		case <-ctx.Done():
			return false, ctx.Err()
		}
	}
	if d.fail {
		return false, cmp.Or(s.Err, ErrInjected)
	}
	return d.substitute, nil
}
