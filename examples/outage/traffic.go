package main

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/lastgood-go/lastgood/observe"
)

const items = 10

// story is the backend's health in each second.
func story() []health {
	return []health{healthy, healthy, healthy, slow, slow, slow, dead, dead, dead, healthy, healthy, healthy}
}

type (
	loader = func(context.Context) (cents int, err error)
	// A side is one way to answer a request.
	side func(ctx context.Context, item string, load loader) (stale bool, err error)
)

// A second is what came of the requests that began in it.
type second struct {
	health        health
	with, without tally
	breaker       observe.BreakerState // at its end
}

// play sends rate requests a second to each side, on schedule however long the
// earlier ones take. It delivers each second once all its requests are answered.
func play(ctx context.Context, rate int, shop *backend, with, without side, stats func() observe.PolicyStats) <-chan *second {
	seconds := make(chan *second, len(story()))
	go func() {
		var delivery sync.WaitGroup
		defer close(seconds)
		defer delivery.Wait()
		due := time.Now()
		for _, health := range story() {
			if ctx.Err() != nil {
				return
			}
			shop.become(health)
			s, requests := &second{health: health}, new(sync.WaitGroup)
			for i := range rate {
				// An interrupt lets this second finish, so that no request fails for it.
				ctx, item := context.WithoutCancel(ctx), fmt.Sprint("item-", i%items)
				requests.Go(func() { s.with.measure(ctx, with, shop, item) })
				requests.Go(func() { s.without.measure(ctx, without, shop, item) })
				due = due.Add(time.Second / time.Duration(rate))
				time.Sleep(time.Until(due))
			}
			s.breaker = stats().Breaker
			delivery.Wait() // the second before goes first
			delivery.Go(func() {
				requests.Wait()
				seconds <- s
			})
		}
	}()
	return seconds
}

// A tally gathers one side's outcomes. A load may outlive its request, so it is
// read under its lock too.
type tally struct {
	mu sync.Mutex
	counts
}

type counts struct {
	fresh, stale, failed int
	calls                int // to the backend
	latencies            []time.Duration
}

func (t *tally) measure(ctx context.Context, answer side, shop *backend, item string) {
	began := time.Now()
	stale, err := answer(ctx, item, func(ctx context.Context) (int, error) {
		t.mu.Lock()
		t.calls++
		t.mu.Unlock()
		return shop.price(ctx, item)
	})
	took := time.Since(began)

	t.mu.Lock()
	defer t.mu.Unlock()
	t.latencies = append(t.latencies, took)
	switch {
	case err != nil:
		t.failed++
	case stale:
		t.stale++
	default:
		t.fresh++
	}
}

func (t *tally) read() counts {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.counts
}

func (c *counts) add(more counts) {
	c.fresh += more.fresh
	c.stale += more.stale
	c.failed += more.failed
	c.calls += more.calls
	c.latencies = append(c.latencies, more.latencies...)
}

func (c *counts) p99() time.Duration {
	if len(c.latencies) == 0 {
		return 0
	}
	return slices.Sorted(slices.Values(c.latencies))[(len(c.latencies)*99-1)/100]
}
