package engine

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/lastgood-go/lastgood/internal/tiers"
	"github.com/lastgood-go/lastgood/observe"
)

// A call is one caller's way through the keys that the fast path left.
type call[T any] struct {
	Call[T]
	ctx    context.Context
	policy *Policy[T]
	state  *state[T]
	loader loader[T]
	keys   []string
	trip   tiers.Trip
	began  time.Time
	seeks  []seek[T]
	due    []*seek[T] // served, and to be refreshed
}

// A seek is one key of a call.
type seek[T any] struct {
	visit    tiers.Visit[T]
	result   Result[T]
	fallback bool // a copy could stand in, at the last look
	settled  bool // and it needs no check against the store

	flight *flight[T]
	leads  bool // this call started the flight
	early  bool // the loader had started before this call joined
	alone  bool // the next flight is for this call only
}

func (p *Policy[T]) newCall(ctx context.Context, st *state[T], options Call[T], load loader[T], keys []string) *call[T] {
	c := &call[T]{
		Call: options, ctx: ctx, policy: p, state: st, loader: load, keys: keys,
		trip: p.cache.NewTrip(p.step(options.Operation)), seeks: make([]seek[T], len(keys)),
	}
	c.trip.Spend(options.StoreSpent)
	if options.Bypass || p.storesNothing(st) {
		c.trip.Forgo()
	}
	return c
}

func (c *call[T]) open() []*seek[T] {
	all := make([]*seek[T], len(c.seeks))
	for i, key := range c.keys {
		all[i] = &c.seeks[i]
		c.policy.space.Open(&all[i].visit, &c.state.profile, key)
	}
	return all
}

func (c *call[T]) close() {
	for i := range c.seeks {
		c.seeks[i].visit.Close()
	}
}

// run leaves a result in every seek.
func (c *call[T]) run() {
	c.began = time.Now()
	pending := c.open()
	defer c.close()
	if !c.Bypass {
		outer := ControlOf(c.ctx)
		pending = slices.DeleteFunc(pending, func(s *seek[T]) bool {
			if outer.loads(c.policy.cache, c.policy.spec.Name, s.visit.Key()) {
				s.fail(ErrCycle)
				return true
			}
			return c.serve(s, false) || c.steer(s) == Elsewhere
		})
		if c.policy.cache.Options().Store != nil {
			c.fetch(pending)
		}
		pending = slices.DeleteFunc(pending, func(s *seek[T]) bool { return c.serve(s, true) })
		c.refresh()
	}
	// A chunk's flights begin only when its turn comes, or another call that joined
	// one would wait for all the chunks before it.
	first := true
	for chunk := range c.chunks(pending) {
		if !first {
			c.trip.Renew()
			chunk = slices.DeleteFunc(chunk, c.passOver)
		}
		first = false
		c.load(chunk)
	}
	c.refresh()
}

func (c *call[T]) chunks(seeks []*seek[T]) iter.Seq[[]*seek[T]] {
	return slices.Chunk(seeks, cmp.Or(c.state.BatchSize, len(c.seeks)))
}

// passOver answers a key of a later chunk without a load, if the caller has no time for one.
func (c *call[T]) passOver(s *seek[T]) bool {
	switch err, soft := c.ctx.Err(), c.state.SoftTimeout; {
	case err != nil:
		if !errors.Is(err, context.DeadlineExceeded) || !c.fallBack(s, err) {
			s.fail(err)
		}
	case soft > 0 && time.Since(c.began) >= soft && c.makeDo(s, nil):
		c.due = append(c.due, s)
	default:
		return false
	}
	return true
}

func (c *call[T]) look(s *seek[T]) sight[T] {
	if c.Bypass {
		return sight[T]{}
	}
	now := c.policy.cache.Now()
	return c.state.see(s.visit.Look(c.ctx, c.trip.Step, now), now, &c.Call)
}

// serve answers a key without a load, if its copy allows. asked says that the
// store has had its chance.
func (c *call[T]) serve(s *seek[T], asked bool) bool {
	p, seen := c.policy, c.look(s)
	s.fallback = seen.phase >= standby
	s.settled = s.fallback && !seen.Unchecked
	if c.Force || !s.fallback {
		return false
	}
	var resting error
	if seen.phase < fresh {
		// An Expire promises a load on the next use.
		if rest := p.pauses.running(seen.ID, seen.now); rest.cause != nil && !s.visit.ExpiredSince(rest.at, seen.Copy) {
			resting = rest.cause
		}
	}
	switch {
	case seen.phase >= ripe:
		if c.state.Sliding {
			p.slide(c.ctx, c.state, c.trip.Step, s.visit.Key(), &seen)
		}
		s.result = p.resultOf(c.ctx, c.trip.Step, &seen, observe.Hit, nil)
	case seen.phase == revalidate:
		s.result = p.resultOf(c.ctx, c.trip.Step, &seen, observe.Stale, resting)
	case resting != nil && (asked || s.settled):
		s.result = p.resultOf(c.ctx, c.trip.Step, &seen, observe.Fallback, resting)
	default:
		return false
	}
	if seen.phase < fresh && resting == nil {
		c.due = append(c.due, s)
	}
	return true
}

// steer asks the call for its course, and answers the key if that is Elsewhere.
func (c *call[T]) steer(s *seek[T]) Course {
	if c.Steer == nil {
		return Together
	}
	var value T
	seen := c.look(s)
	if seen.Copy != nil {
		value = seen.Value
	}
	course := c.Steer(value, seen.Copy != nil)
	if course == Elsewhere {
		s.fail(ErrNotShared)
	}
	return course
}

// fetch reads the store for the keys that no flight is already seeing to.
func (c *call[T]) fetch(pending []*seek[T]) {
	visits, fallbacks := make([]*tiers.Visit[T], 0, len(pending)), true
	for _, s := range pending {
		if !s.settled || !c.policy.inFlight(s.visit.Key()) {
			visits, fallbacks = append(visits, &s.visit), fallbacks && s.fallback
		}
	}
	if len(visits) == 0 || c.ctx.Err() != nil {
		return // a flight reads for itself
	}
	ctx := c.ctx
	if soft := c.state.SoftTimeout; soft > 0 && fallbacks {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, soft)
		defer cancel()
	}
	// A frozen store must not use up the time that the caller has for the backend.
	if deadline, ok := c.ctx.Deadline(); ok && time.Until(deadline)/2 < c.policy.cache.Options().StoreTimeout {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, time.Until(deadline)/2, errHalfTime)
		defer cancel()
	}
	if c.policy.space.Fetch(ctx, &c.trip, visits, c.Tags); errors.Is(context.Cause(ctx), errHalfTime) {
		c.trip.Forgo()
	}
}

// fallBack answers with the key's copy in place of cause. It looks again, because
// the copy may have been removed or outlived its window while the call waited.
func (c *call[T]) fallBack(s *seek[T], cause error) bool {
	seen := c.look(s)
	switch {
	case seen.phase < standby || seen.Negative():
		return false
	case seen.phase >= ripe && !c.Force:
		s.result = c.policy.resultOf(c.ctx, c.trip.Step, &seen, observe.Hit, nil)
	default:
		seen.stale = true
		s.result = c.policy.resultOf(c.ctx, c.trip.Step, &seen, observe.Fallback, cause)
	}
	return true
}

func (s *seek[T]) fail(err error) {
	s.result = Result[T]{Err: err, Outcome: observe.Failed, Source: observe.Backend}
}
