package kvstore

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/lastgood-go/lastgood/hybrid/store"
)

const (
	// fenceLife is how long a rewrite can be under way and still see that it undid
	// a Remove.
	fenceLife = time.Minute
	// checkTimeout bounds that look, which goes on when the caller has left.
	checkTimeout = time.Second
)

// newVersion is random, since there is no counter to share and nodes' clocks differ.
func newVersion() uint64 { return rand.Uint64() | 1 }

func (s *Store) load(ctx context.Context, n name) (saved, error) {
	raw, found, err := s.kv.Get(ctx, n.record())
	if err != nil || !found {
		return saved{}, err
	}
	return decode(raw), nil
}

// change runs an op that may write. The caller has the key's turn.
func (s *Store) change(ctx context.Context, op *store.Op) (store.Reply, error) {
	n := nameOf(op.Key)
	before, err := s.load(ctx, n)
	if err != nil {
		return store.Reply{}, err
	}
	now := time.Now()
	if !before.Live(now) {
		before = saved{}
	} else if op.Kind == store.Lease || op.Kind == store.Release {
		raw, _, err := s.kv.Get(ctx, n.lease())
		if err != nil {
			return store.Reply{}, err
		}
		before.decodeLease(raw)
	}

	after := before
	effect := after.Apply(op, now, newVersion)
	extended := after.Deadline.After(before.Deadline)
	if extended && op.Kind != store.Put {
		// Every rewrite can race another node. With slack, most Keeps only read.
		after.Deadline = after.Deadline.Add(op.TTL / 2)
	}
	switch {
	case op.Kind == store.Remove:
		err = s.remove(ctx, n, &after)
	case before.State == store.Missing && after.State != store.Missing:
		err = s.create(ctx, n, &after)
	case after.Version != before.Version || extended:
		err = s.rewrite(ctx, n, &after)
	}
	if op.Kind == store.Remove || op.Kind == store.Expire {
		// Deleting also invalidates: on a full store, and a later format's record.
		if err != nil || after.State == store.Missing {
			if deleteErr := s.kv.Delete(ctx, n.record()); deleteErr != nil {
				return store.Reply{}, errors.Join(err, deleteErr)
			}
			return store.Reply{}, nil
		}
	}
	switch {
	case err != nil || after.State == store.Missing:
		return store.Reply{}, err
	case op.Kind == store.Lease && effect.Applied:
		err = s.kv.Set(ctx, n.lease(), after.encodeLease(), kvTTL(after.LeaseEnd))
	case op.Kind == store.Release && after.Holder != before.Holder:
		err = s.kv.Delete(ctx, n.lease())
	}
	return store.Reply{Record: after.View(op.Kind, now), Applied: effect.Applied, Holder: effect.Holder}, err
}

// remove raises a new fence, and only then writes the record.
func (s *Store) remove(ctx context.Context, n name, r *saved) error {
	r.fence = newVersion()
	if err := s.kv.Set(ctx, n.fence(), appendNumbers(nil, r.fence), fenceLife); err != nil || r.State == store.Missing {
		return err
	}
	return s.save(ctx, n, r)
}

// create writes a record with a new generation, which can revive nothing. It
// adopts a standing fence, or its first rewrite would take that for a race.
func (s *Store) create(ctx context.Context, n name, r *saved) (err error) {
	if r.fence, err = s.fence(ctx, n); err != nil {
		return err
	}
	return s.save(ctx, n, r)
}

// rewrite writes a record derived from the one that was read. Consider:
//
//  1. This node reads the record.
//  2. Another node's Remove raises a fence and writes the record.
//  3. This node writes, and so undoes the Remove.
//
// After 3 the fence is sure to be seen, so this node looks then, and deletes the
// record unless it descends from that fence. Losing a record is always safe; r is
// then left missing.
func (s *Store) rewrite(ctx context.Context, n name, r *saved) error {
	saveErr := s.save(ctx, n, r) // it may have landed even if it failed
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), checkTimeout)
	defer cancel()
	fence, err := s.fence(ctx, n)
	if err != nil || fence != 0 && fence != r.fence {
		*r = saved{}
		err = errors.Join(err, s.kv.Delete(ctx, n.record()))
	}
	return errors.Join(saveErr, err)
}

// fence returns the token of a recent Remove, or zero.
func (s *Store) fence(ctx context.Context, n name) (uint64, error) {
	raw, _, err := s.kv.Get(ctx, n.fence())
	if err != nil || len(raw) != fenceSize {
		return 0, err
	}
	return number(raw, 0), nil
}

func (s *Store) save(ctx context.Context, n name, r *saved) error {
	return s.kv.Set(ctx, n.record(), r.encode(), kvTTL(r.Deadline))
}

// kvTTL reaches a second past deadline: a store that counts whole seconds may
// end a key almost one early. The exact deadline is in the value.
func kvTTL(deadline time.Time) time.Duration {
	const century = 100 * 365 * 24 * time.Hour // leaves room to add
	return min(max(time.Until(deadline), 0), century).Truncate(time.Second) + 2*time.Second
}
