package main

import (
	"context"
	"runtime"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/lastgood-go/lastgood/builder"
	"github.com/lastgood-go/lastgood/hybrid"
	"github.com/lastgood-go/lastgood/policy"
)

// A taggedCache has all its entries under one tag, in both tiers of its own Redis.
type taggedCache struct {
	lab     *lab
	cache   *hybrid.Cache
	policy  *policy.Policy[string]
	entries int
}

func newTaggedCache(l *lab, entries int) taggedCache {
	const batch = 500
	s := l.redis()
	cache := l.node(s.client(), hybrid.WithLocalBytes(max(l.sized(384<<20), 8<<20)))
	p := must(builder.New[string](cache, "tagged").Fresh(lifetime).Build())
	load := func(_ context.Context, missing []string) (map[string]string, error) {
		values := make(map[string]string, len(missing))
		for _, key := range missing {
			values[key] = key
		}
		return values, nil
	}
	// Writes are in the background, and would be dropped if loads ran far ahead.
	for first := 0; first < entries; first += 8 * batch {
		l.each(cores(), 8, func(b int) error {
			var keys []string
			for i := first + b*batch; i < min(first+(b+1)*batch, entries); i++ {
				keys = append(keys, keyOf(i))
			}
			_, err := p.ExecuteMany(l.ctx, keys, load, policy.Tags("all"))
			return err
		})
		l.settle(cache)
	}
	stored := must(s.admin.DBSize(l.ctx).Result())
	require(stored >= int64(entries), "Redis holds %d keys for %d entries", stored, entries)
	return taggedCache{l, cache, p, entries}
}

func (c taggedCache) expect(held bool) {
	for i := 0; i < c.entries; i += c.entries/100 + 1 {
		_, found, err := c.policy.Get(c.lab.ctx, keyOf(i))
		check(err)
		require(found == held, "entry %d of %d: found is %t", i, c.entries, found)
	}
}

// first times the one call that finds the entries alive.
func (c taggedCache) first(name string) series {
	c.expect(true)
	runtime.GC()
	for range 20 { // warms the path up
		check(c.cache.RemoveByTag(c.lab.ctx, "unused"))
	}
	start := time.Now()
	check(c.cache.RemoveByTag(c.lab.ctx, "all"))
	elapsed := time.Since(start)
	c.expect(false)
	return single(name, nanoseconds, float64(elapsed))
}

func (c taggedCache) again(name string) side {
	return side{name: name, ours: true, call: func(int) error { return c.cache.RemoveByTag(c.lab.ctx, "all") }}
}

// removeByTag takes "flat" to mean 1.25, or 10 for a call that can be timed only once.
func removeByTag(l *lab) []line {
	const base = "a thousand entries"
	few, many := newTaggedCache(l, l.sized(1000)), newTaggedCache(l, l.sized(1_000_000))
	first := line{work: "RemoveByTag of a million entries, first call", ours: many.first("lastgood"), peer: few.first(base), target: 10}
	r := l.race(1, shuffled(1), many.again("lastgood"), few.again(base))
	return []line{first, {work: "RemoveByTag of a million entries, repeated", ours: r[0], peer: r[1], target: 1.25}}
}

// delay is the time from the start of send until arrived reports true. It polls only
// once send has returned, to leave the cores to Redis, so it is an upper bound.
func delay(send func() error, arrived func() bool) float64 {
	start := time.Now()
	check(send())
	for !arrived() {
		if runtime.Gosched(); time.Since(start) > patience {
			require(false, "a message never arrived")
		}
	}
	return float64(time.Since(start))
}

func propagation(l *lab) []line {
	s := l.redis()
	nodes := newNoise(l, l.node(s.client()), l.node(s.client()))

	publisher, subscription := s.client(), s.client().Subscribe(l.ctx, "bare")
	must(subscription.Receive(l.ctx))
	var heard atomic.Bool
	done := make(chan struct{})
	go func() {
		defer close(done)
		for {
			if _, err := subscription.ReceiveMessage(l.ctx); err != nil {
				return
			}
			heard.Store(true)
		}
	}()
	l.onRelease(func() error {
		defer func() { <-done }()
		return subscription.Close()
	})

	const bare = "a bare PUBLISH"
	lines := []line{
		{work: "Until another node sees RemoveByTag, p50", peer: series{name: bare}},
		{work: "Until another node sees RemoveByTag, p99", peer: series{name: bare}},
	}
	for round := range l.rounds {
		var ours, peer []float64
		for i := range l.sized(1000) {
			tag := strconv.Itoa(round) + ":" + strconv.Itoa(i)
			nodes.plant(tag)
			ours = append(ours, delay(func() error { return nodes.sender.RemoveByTag(l.ctx, tag) }, func() bool { return !nodes.holds(tag) }))
			heard.Store(false)
			peer = append(peer, delay(func() error { return publisher.Publish(l.ctx, "bare", tag).Err() }, heard.Load))
		}
		for i, q := range []float64{0.5, 0.99} {
			lines[i].ours.values = append(lines[i].ours.values, quantile(ours, q))
			lines[i].peer.values = append(lines[i].peer.values, quantile(peer, q))
		}
	}
	l.settle(nodes.reader)
	return lines
}
