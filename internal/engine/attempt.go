package engine

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cenkalti/backoff/v4"

	"github.com/lastgood-go/lastgood/fallback"
	"github.com/lastgood-go/lastgood/internal/clock"
)

// attempts calls the loader until it succeeds or may not be retried.
func (j *job[T]) attempts(ctx context.Context, control *Control, try *lastTry[T]) harvest[T] {
	p := j.policy
	var delays backoff.BackOff
	deadline, _ := ctx.Deadline()
	crops := make([]crop[T], len(control.keys))
	for attempt := 1; ; attempt++ {
		h := j.attempt(ctx, control, crops)
		// By the clock too: a backend that was given the deadline may report it before
		// ctx does, and that echo must not replace the last real failure.
		if h.failure == nil || ctx.Err() != nil || !time.Now().Before(deadline) {
			return h
		}
		failure := h.failure
		try.Store(&harvest[T]{crops: slices.Clone(crops), failure: failure})
		_, permanent := errors.AsType[*backoff.PermanentError](failure)
		if attempt >= j.state.Retry.Attempts || j.NoRetry || permanent || !p.selects(p.spec.RetryOn, h) {
			return h
		}
		if delays == nil {
			delays = j.newBackoff()
		}
		delay := delays.NextBackOff()
		if delay == backoff.Stop {
			return h
		}
		// A wait that would outlast the timeout only delays the answer.
		delay = max(delay, retryAfter(failure))
		if delay >= time.Until(deadline) || !clock.Sleep(ctx, delay) {
			return h
		}
		p.counts.Retries.Add(1)
	}
}

func (j *job[T]) newBackoff() backoff.BackOff {
	if factory := j.policy.spec.Backoff; factory != nil {
		delays := factory()
		delays.Reset()
		return delays
	}
	return backoff.NewExponentialBackOff(
		backoff.WithInitialInterval(j.state.Retry.InitialDelay),
		backoff.WithMaxInterval(j.state.Retry.MaxDelay),
		backoff.WithMultiplier(2),
		backoff.WithMaxElapsedTime(0),
	)
}

// attempt calls the loader for the keys that have no good value yet.
func (j *job[T]) attempt(ctx context.Context, control *Control, crops []crop[T]) harvest[T] {
	h := harvest[T]{crops: crops}
	var missing []string
	var at []int
	for i, k := range control.keys {
		if !crops[i].has || crops[i].bad {
			crops[i] = crop[T]{}
			missing, at = append(missing, k.key), append(at, i)
		}
	}
	narrow := control.narrow(at)
	narrow.Choose(Choice{})
	if narrow != control {
		ctx = context.WithValue(ctx, controlKey{}, narrow)
	}

	if j.loader.one != nil {
		crops[0].value, h.err = j.loader.one(ctx)
		crops[0].has = h.err == nil
	} else {
		var values map[string]T
		if values, h.err = j.loader.many(ctx, missing); isAnswer(h.err) && !only(h.err, ErrNotFound) && !only(h.err, ErrNotModified) {
			h.err = mixedError{h.err}
		}
		for _, i := range at {
			crops[i].value, crops[i].has = values[control.keys[i].key]
		}
	}

	var good, bad int
	for _, i := range at {
		c := &crops[i]
		c.bad = c.has && slices.ContainsFunc(j.policy.spec.FallbackOnResult, func(matches func(T) bool) bool { return matches(c.value) })
		if c.bad {
			bad++
		} else if c.has {
			good++
		}
	}
	switch {
	case h.err == nil && bad > 0 && good == 0:
		h.failure = ErrBadResult
	case h.err == nil || good == len(at) || errors.Is(h.err, ErrNotModified):
	case !errors.Is(h.err, ErrNotFound) || j.policy.Matches(h.err):
		h.failure = h.err
	}
	return h
}

// Matches reports whether a stale copy may answer in place of the loader's error.
func (p *Policy[T]) Matches(err error) bool {
	matchers := p.spec.FallbackOn
	if len(matchers) == 0 {
		matchers = p.spec.DefaultFallbackOn
	}
	if len(matchers) == 0 {
		return !errors.Is(err, ErrNotFound)
	}
	return anyMatches(matchers, err)
}

// selects applies the rule for retries or for the breaker to a failure. With no
// rule of its own, each goes by what is matched.
func (p *Policy[T]) selects(rule []fallback.Matcher, h harvest[T]) bool {
	if len(rule) > 0 {
		return anyMatches(rule, h.failure)
	}
	return h.ours || h.err == nil || p.Matches(h.failure)
}

func anyMatches(matchers []fallback.Matcher, err error) bool {
	return slices.ContainsFunc(matchers, func(matches fallback.Matcher) bool { return matches(err) })
}
