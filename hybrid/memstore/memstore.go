// Package memstore is a store in the memory of one process. Give the same
// [Store] to several caches and they behave as the nodes of a fleet, with no
// server. It starts no goroutine and reads the time from [time.Now], so it works
// inside a [testing/synctest] bubble.
package memstore

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/lastgood-go/lastgood/hybrid/store"
	"github.com/lastgood-go/lastgood/internal/record"
)

// A Store keeps every promise of [store.Store] in memory. Make one with [New].
// It is safe for concurrent use.
//
// It has no size limit: a record stays until its time to live ends, and later
// ops then reclaim its memory.
type Store struct {
	mu         sync.Mutex
	items      map[string]item
	version    uint64 // the last one given; Flush keeps it, so that none repeats
	untilSweep int    // ops left before expired items are reclaimed
	listeners  map[*listener]struct{}
}

var _ store.Store = (*Store)(nil)

// An item is a record or, if plain is not nil, another program's value.
type item struct {
	record record.Record
	plain  *plainValue
}

type plainValue struct {
	value    []byte
	deadline time.Time // zero means none
}

func (it *item) live(now time.Time) bool {
	if it.plain != nil {
		return it.plain.deadline.IsZero() || now.Before(it.plain.deadline)
	}
	return it.record.Live(now)
}

// New returns an empty store.
func New() *Store {
	return &Store{items: map[string]item{}, listeners: map[*listener]struct{}{}}
}

// Do implements [store.Store]. Once ctx has ended, ops fail without running.
func (s *Store) Do(ctx context.Context, ops []store.Op) []store.Reply {
	replies := make([]store.Reply, len(ops))
	for i := range ops {
		err := ctx.Err()
		if err == nil {
			err = record.Check(&ops[i])
		}
		if err != nil {
			replies[i].Err = fmt.Errorf("memstore: %w", err)
			continue
		}
		replies[i] = s.run(&ops[i])
	}
	return replies
}

func (s *Store) run(op *store.Op) store.Reply {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	s.sweep(now)
	it := s.items[op.Key]
	switch op.Kind {
	case store.Get, store.Inspect:
		return store.Reply{Record: it.record.View(op.Kind, now)}
	case store.Publish:
		s.publish(op)
		return store.Reply{}
	case store.GetPlain:
		if it.plain == nil || !it.live(now) {
			return store.Reply{}
		}
		reply := store.Reply{Record: store.Record{State: store.Filled, Value: it.plain.value}}
		if !it.plain.deadline.IsZero() {
			reply.TTL = it.plain.deadline.Sub(now)
		}
		return reply
	case store.DeletePlain:
		delete(s.items, op.Key)
		return store.Reply{}
	}
	effect := it.record.Apply(op, now, s.newVersion)
	if it.record.State != store.Missing {
		s.items[op.Key] = item{record: it.record}
	}
	if effect.Publish {
		s.publish(op)
	}
	return store.Reply{Record: it.record.View(op.Kind, now), Applied: effect.Applied, Holder: effect.Holder}
}

func (s *Store) newVersion() uint64 {
	s.version++
	return s.version
}

// sweep reclaims expired items after as many ops as the last sweep left items.
// That is constant work an op, and the map at most doubles in between.
func (s *Store) sweep(now time.Time) {
	const minInterval = 64
	if s.untilSweep--; s.untilSweep > 0 {
		return
	}
	for key, it := range s.items {
		if !it.live(now) {
			delete(s.items, key)
		}
	}
	s.untilSweep = max(len(s.items), minInterval)
}

// Flush loses everything in the store, as a flush or a restart of a server
// would. Listeners stay subscribed and hear nothing of it.
func (s *Store) Flush() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.items, s.untilSweep = map[string]item{}, 0
}

// Evict loses what is under key, as a server short of memory would.
func (s *Store) Evict(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.items, key)
}

// Keys returns, sorted, the keys whose time to live has not ended.
func (s *Store) Keys() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	keys := make([]string, 0, len(s.items))
	for key, it := range s.items {
		if it.live(now) {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}

// SetPlain stores a copy of value as another program would, for
// [store.GetPlain] to find. Unless ttl is positive, it stays for ever.
func (s *Store) SetPlain(key string, value []byte, ttl time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	s.sweep(now)
	plain := &plainValue{value: bytes.Clone(value)}
	if ttl > 0 {
		plain.deadline = now.Add(ttl)
	}
	s.items[key] = item{plain: plain}
}
