package main

import (
	"github.com/lastgood-go/lastgood/hybrid"
	"github.com/lastgood-go/lastgood/policy"
)

// tenfoldVariants makes a product's JSON ten times as long.
const tenfoldVariants = 52

// A shape is a workload: each caller reads or writes each key, under its tags.
type shape struct{ keys, tags, callers, variants int }

func (s shape) calls() float64 { return float64(s.keys * s.callers) }

// open fills a cache with the shape. held is what that adds to the empty cache's heap.
func (s shape) open(l *lab, name string) (read, write side, held series) {
	keys, tags, trace := keysUpTo(s.keys), tagsFor(s.keys, s.tags), shuffled(s.keys)
	values := make([]*product, s.keys)
	for i := range values {
		values[i] = productWith(i, s.variants)
	}
	size := max(l.sized(256<<20), 16<<20)
	p := must(products(l.cache(hybrid.WithLocalBytes(size), hybrid.WithLimits(hybrid.Limits{DecodedBytes: size / 2})), "growth").Build())
	read = side{name: name, ours: true, callers: s.callers, trace: trace}
	write = read
	write.call = func(i int) error { return p.Set(l.ctx, keys[i], values[i], policy.Tags(tags[i]...)) }
	read.watch, read.call = allHits(p, 1), func(i int) error {
		value, err := p.Execute(l.ctx, keys[i], noLoad[*product], policy.Tags(tags[i]...))
		return is(i, value, err)
	}
	empty := liveHeap()
	l.each(s.callers, s.keys, write.call)
	l.each(s.callers, s.keys, read.call)
	return read, write, single(name, bytesUnit, liveHeap()-empty)
}

// inOtter reads the shape's keys from otter, to show what the processor's caches
// do to any map as it grows.
func (s shape) inOtter(l *lab, name string) side {
	read := otterHits(l, keysUpTo(s.keys))
	read.name, read.callers, read.trace = name, s.callers, shuffled(s.keys)
	return read
}

// growth sets a shape with ten times one thing against the base. Times are for the
// whole of a shape's work, so ten is the ratio of linear growth.
func growth(what string, grow func(*shape)) func(*lab) []line {
	return func(l *lab) []line {
		small := shape{keys: max(l.sized(keyCount), 128), tags: 3, callers: cores(), variants: variantCount}
		large := small
		grow(&large)
		smallRead, smallWrite, smallHeld := small.open(l, "the base workload")
		largeRead, largeWrite, largeHeld := large.open(l, "lastgood")
		// Apart, so that no round of reads meets what a round of writes has just replaced.
		reads, writes := l.race(0, nil, largeRead, smallRead), l.race(0, nil, largeWrite, smallWrite)
		work := "Ten times the " + what
		lines := []line{
			{work: work + ", time to read", ours: reads[0].times(large.calls()), peer: reads[1].times(small.calls()), target: 10},
			{work: work + ", time to write", ours: writes[0].times(large.calls()), peer: writes[1].times(small.calls()), target: 10},
			{work: work + ", heap added", ours: largeHeld, peer: smallHeld, target: 10},
		}
		if large.keys > small.keys {
			r := l.race(0, nil, large.inOtter(l, "otter"), small.inOtter(l, "otter's base"))
			lines = append(lines, line{work: work + ", otter's time to read", ours: r[0].times(large.calls()), peer: r[1].times(small.calls())})
		}
		return lines
	}
}
