// Package breaker wraps gobreaker so that the caller classifies each outcome,
// and state changes are reported in order and outside gobreaker's lock.
package breaker

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/sony/gobreaker/v2"
	"go.uber.org/zap"

	"github.com/lastgood-go/lastgood/internal/report"
	"github.com/lastgood-go/lastgood/internal/settings"
	"github.com/lastgood-go/lastgood/observe"
)

const (
	maxPartitions      = 1024
	defaultMinRequests = 10
	defaultInterval    = time.Minute
	intervalBuckets    = 10
)

// An Outcome is how a load counts.
type Outcome uint8

// The outcomes.
const (
	Success Outcome = iota
	Failure
	Ignored
)

var (
	errFailure = errors.New("failure")
	errIgnored = errors.New("ignored")
)

type circuit = gobreaker.TwoStepCircuitBreaker[struct{}]

// A Set is one breaker for each partition of a backend, such as each host. Most
// policies use only the partition "".
type Set struct {
	settings gobreaker.Settings

	mu        sync.Mutex
	circuits  map[string]*circuit
	listeners map[listener]struct{}
	changes   []change
	telling   bool
}

type listener struct {
	reporter *report.Reporter
	policy   string
}

type change struct {
	name     string
	from, to gobreaker.State
}

// New returns breakers with the given settings.
func New(code gobreaker.Settings) *Set {
	return &Set{settings: code, circuits: map[string]*circuit{}, listeners: map[listener]struct{}{}}
}

// Override lays the numbers of a config file over the settings made in code.
func Override(code gobreaker.Settings, file settings.Breaker) gobreaker.Settings {
	code.Timeout = cmp.Or(file.OpenFor, code.Timeout)
	code.MaxRequests = cmp.Or(uint32(file.Probes), code.MaxRequests)
	interval := file.Interval
	if file.FailureRatio > 0 && code.Interval <= 0 {
		interval = cmp.Or(interval, defaultInterval)
	}
	if interval > 0 {
		code.Interval, code.BucketPeriod = interval, interval/intervalBuckets
	}
	if file.Failures > 0 || file.FailureRatio > 0 {
		code.ReadyToTrip = func(counts gobreaker.Counts) bool {
			finished := counts.TotalSuccesses + counts.TotalFailures // Requests includes ignored and running loads
			return file.Failures > 0 && counts.ConsecutiveFailures >= uint32(file.Failures) ||
				file.FailureRatio > 0 && finished >= uint32(cmp.Or(file.MinRequests, defaultMinRequests)) &&
					float64(counts.TotalFailures)/float64(finished) >= file.FailureRatio
		}
	}
	return code
}

// ReportTo has changes logged and passed to hooks in the name of policy.
func (s *Set) ReportTo(reporter *report.Reporter, policy string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listeners[listener{reporter, policy}] = struct{}{}
}

func (s *Set) circuit(partition string) *circuit {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.circuits[partition]; c != nil {
		return c
	}
	for victim := range s.circuits {
		if len(s.circuits) < maxPartitions {
			break
		}
		delete(s.circuits, victim)
	}
	own := s.settings
	if partition != "" {
		own.Name += " " + partition
	}
	own.IsSuccessful = nil
	own.IsExcluded = func(err error) bool { return errors.Is(err, errIgnored) }
	own.OnStateChange = func(name string, from, to gobreaker.State) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.changes = append(s.changes, change{name, from, to})
	}
	s.circuits[partition] = gobreaker.NewTwoStepCircuitBreaker[struct{}](own)
	return s.circuits[partition]
}

// Allow admits a load, whose outcome must be passed to done exactly once, or
// returns gobreaker's refusal.
func (s *Set) Allow(partition string) (done func(Outcome), err error) {
	defer s.tell()
	finish, err := s.circuit(partition).Allow()
	if err != nil {
		return nil, err
	}
	return func(outcome Outcome) {
		defer s.tell()
		finish([...]error{Success: nil, Failure: errFailure, Ignored: errIgnored}[outcome])
	}, nil
}

// Classify applies the user's IsExcluded and IsSuccessful to a load's error. If
// neither decides, the outcome is otherwise.
func (s *Set) Classify(err error, otherwise Outcome) Outcome {
	switch {
	case s.settings.IsExcluded != nil && s.settings.IsExcluded(err):
		return Ignored
	case s.settings.IsSuccessful == nil:
		return otherwise
	case s.settings.IsSuccessful(err):
		return Success
	}
	return Failure
}

// Open reports whether the partition's breaker refuses every load.
func (s *Set) Open(partition string) bool {
	defer s.tell()
	return s.circuit(partition).State() == gobreaker.StateOpen
}

// State returns the worst state of any partition.
func (s *Set) State() observe.BreakerState {
	defer s.tell()
	s.mu.Lock()
	circuits := slices.Collect(maps.Values(s.circuits))
	s.mu.Unlock()
	worst := gobreaker.StateClosed
	for _, c := range circuits {
		worst = max(worst, c.State())
	}
	return stateOf(worst)
}

func stateOf(state gobreaker.State) observe.BreakerState {
	switch state {
	case gobreaker.StateOpen:
		return observe.BreakerOpen
	case gobreaker.StateHalfOpen:
		return observe.BreakerHalfOpen
	}
	return observe.BreakerClosed
}

// tell reports queued changes. One goroutine does so at a time, which keeps them
// in order and lets a hook read the breaker.
func (s *Set) tell() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.telling {
		return
	}
	s.telling = true
	defer func() { s.telling = false }()
	for len(s.changes) > 0 {
		next := s.changes[0]
		s.changes = s.changes[1:]
		s.tellUnlocked(next, slices.Collect(maps.Keys(s.listeners)))
	}
}

func (s *Set) tellUnlocked(c change, listeners []listener) {
	s.mu.Unlock()
	defer s.mu.Lock()
	for i, l := range listeners {
		if i == 0 && s.settings.OnStateChange != nil {
			l.reporter.Safely(func() { s.settings.OnStateChange(c.name, c.from, c.to) })
		}
		switch c.to {
		case gobreaker.StateOpen:
			l.reporter.Warn("breaker opened", l.policy, zap.String("breaker", c.name))
		case gobreaker.StateClosed:
			l.reporter.Info("breaker closed", l.policy, zap.String("breaker", c.name))
		}
		l.reporter.Event(observe.Event{Kind: observe.BreakerChanged, Policy: l.policy, Breaker: stateOf(c.to)})
	}
}
