package engine

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/lastgood-go/lastgood/aging"
	"github.com/lastgood-go/lastgood/internal/tasks"
	"github.com/lastgood-go/lastgood/internal/tiers"
)

// A flight is the one load of a key in this process, from the first look at the
// store to its outcome.
type flight[T any] struct {
	job     *job[T]
	visit   tiers.Visit[T]
	done    chan struct{}
	outcome outcome[T]    // read once done is closed
	spent   time.Duration // of the job's store timeout; likewise
	loading bool          // guarded by the policy's lock until then
	forced  atomic.Bool
	alone   bool       // not in the policy's table
	after   *flight[T] // a load from before this forced one, which must end first

	// For the job's goroutine only.
	changes  int  // in a row, of the key's record, between a read and a claim
	waited   bool // for another node
	eager    bool // waiting would be of no use
	usurped  bool // it has voided the loads that were under way
	lastSeen uint64
	previous sight[T]
	began    tiers.Bookmark // of the load: its failure says nothing of a later Expire
	control  keyControl
	ended    bool
}

// An outcome is how a flight ended: with a copy that it found, or a load's
// value, its failure, or both if FallbackOnResult matched.
type outcome[T any] struct {
	found tiers.View[T]

	failure error
	matched bool

	hasValue bool
	value    T              // the loader's own, for the call that started the flight
	copy     *tiers.Copy[T] // for the others; nil if the value cannot be shared
	renewed  bool           // the loader answered ErrNotModified
	negative bool
	stored   bool
	age      time.Duration
	life     aging.Lifetime
	tags     []string
}

func (f *flight[T]) finished() bool { return tasks.Closed(f.done) }

func (p *Policy[T]) inFlight(key string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.flights[key] != nil
}

// joinable returns the flight of key, unless all its waiters have cancelled, or
// it began before an invalidation that a caller arriving now must see. The
// policy's lock is held.
func (p *Policy[T]) joinable(key string) *flight[T] {
	return p.flights[key].ifJoinable()
}

func (f *flight[T]) ifJoinable() *flight[T] {
	if f == nil || f.finished() || f.job.cancelled || f.loading && f.visit.Outdated() {
		return nil
	}
	return f
}

// join gives each seek a flight, and starts those that are new as one job.
func (c *call[T]) join(seeks []*seek[T]) {
	p := c.policy
	var own *job[T]
	p.mu.Lock()
	for _, s := range seeks {
		if s.flight = nil; !s.alone {
			s.flight = p.joinable(s.visit.Key())
		}
		// Behind a forced refresh that waits its turn, a call would sit through two
		// loads, the first of them perhaps outdated.
		if s.flight != nil && s.flight.job.queued && !c.Force {
			s.flight = s.flight.after.ifJoinable()
		}
		if s.leads = s.flight == nil; s.leads {
			if own == nil {
				own = c.newJob(false)
			}
			s.flight = own.add(s)
		} else {
			p.counts.SharedLoads.Add(1)
			// Joiners' tags must leave room for the loader's, or the value would be refused.
			if visit := &s.flight.visit; len(c.Tags) > 0 && len(visit.AddTags())+len(c.Tags) <= p.cache.Options().Tags/2 {
				visit.AddTags(c.Tags...)
			}
		}
		s.early = s.flight.loading
		s.flight.job.waiters++
		if c.Force && !s.early {
			s.flight.forced.Store(true)
		}
	}
	p.mu.Unlock()
	if own != nil {
		own.start()
	}
}

// refresh starts a background job for each chunk of the keys that are due.
func (c *call[T]) refresh() {
	for chunk := range c.chunks(c.due) {
		c.refreshChunk(chunk)
	}
	c.due = nil
}

func (c *call[T]) refreshChunk(due []*seek[T]) {
	p := c.policy
	var own *job[T]
	p.mu.Lock()
	for _, s := range due {
		running := p.joinable(s.visit.Key())
		if running != nil && (!c.Force || !running.loading) {
			if c.Force {
				running.forced.Store(true)
				running.job.wanted = true // or its callers could cancel the refresh with it
			}
			continue
		}
		if own == nil {
			if !p.cache.BeginRefresh() {
				p.counts.SkippedRefreshes.Add(1)
				break
			}
			own = c.newJob(true)
		}
		s.alone = false
		f := own.add(s)
		f.after, own.queued = running, own.queued || running != nil
		f.forced.Store(c.Force)
	}
	p.mu.Unlock()
	if own != nil {
		p.counts.Refreshes.Add(1)
		own.start()
	}
}

// newJob is called with the policy's lock held.
func (c *call[T]) newJob(background bool) *job[T] {
	j := &job[T]{
		Call: c.Call, policy: c.policy, state: c.state, loader: c.loader,
		trip: c.trip, background: background, wanted: background,
	}
	if background {
		j.trip.Step.Background = true
		j.trip = c.policy.cache.NewTrip(j.trip.Step)
	}
	j.ctx, j.cancel = context.WithCancelCause(context.WithoutCancel(c.ctx))
	return j
}

// add is called with the policy's lock held.
func (j *job[T]) add(s *seek[T]) *flight[T] {
	f := &flight[T]{job: j, done: make(chan struct{}), alone: s.alone}
	s.visit.Fork(&f.visit)
	f.visit.AddTags(j.Tags...)
	f.control.key, f.control.addTags = s.visit.Key(), f.visit.AddTags
	if j.Steer != nil {
		f.control.released = make(chan struct{})
	}
	if !f.alone {
		j.policy.flights[s.visit.Key()] = f
	}
	j.flights = append(j.flights, f)
	return f
}

// leave ends one wait. The job is cancelled when nobody waits and nobody who
// left still wants its result.
func (j *job[T]) leave(wanted bool) {
	j.policy.mu.Lock()
	j.waiters--
	j.wanted = j.wanted || wanted
	unwanted := j.waiters == 0 && !j.wanted
	j.cancelled = j.cancelled || unwanted
	j.policy.mu.Unlock()
	if unwanted {
		j.cancel(context.Canceled)
	}
}

func (j *job[T]) deserted() bool {
	j.policy.mu.Lock()
	defer j.policy.mu.Unlock()
	return j.waiters == 0
}

// finish ends flights whose outcomes are set. The local tier is written before
// the keys are freed: a call that came in between would find neither, and load.
func (j *job[T]) finish(flights []*flight[T], commits []tiers.Commit[T]) {
	p := j.policy
	for _, f := range flights {
		f.ended, f.spent = true, j.trip.Spent()
	}
	defer func() {
		p.mu.Lock()
		for _, f := range flights {
			// An outdated flight may have been replaced, by one that must stay.
			if p.flights[f.visit.Key()] == f {
				delete(p.flights, f.visit.Key())
			}
		}
		p.mu.Unlock()
		for _, f := range flights {
			f.visit.Close()
			close(f.done)
		}
	}()
	for _, f := range flights[len(commits):] {
		commits = append(commits, tiers.Commit[T]{Visit: &f.visit})
	}
	p.space.Commit(j.ctx, j.trip.Step, commits)
}
