package tiers

import (
	"context"
	"errors"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/lastgood-go/lastgood/hybrid/store"
	"github.com/lastgood-go/lastgood/internal/envelope"
	"github.com/lastgood-go/lastgood/internal/notice"
	"github.com/lastgood-go/lastgood/internal/report"
	"github.com/lastgood-go/lastgood/observe"
)

// maxHints bounds the tags that a read fetches on the chance that it needs them.
const maxHints = 8

var errMisplaced = errors.New("written under another key")

// A reading is one key's part of a Fetch.
type reading[T any] struct {
	*Visit[T]
	held    *Copy[T] // this node's copy as the read began
	suspect bool     // whether it needs the store to vouch for it
	deaf    bool     // whether it may have missed a notice
	record  *store.Record
	entry   *envelope.Entry // nil unless the record holds a sound one
}

// Fetch brings this node's copies of the keys up to date with the store, and
// sets Checked on each visit for which it could. The visits share one profile.
// It takes one round trip, and one more if the entries have unforeseen tags.
func (s *Space[T]) Fetch(ctx context.Context, trip *Trip, visits []*Visit[T], tags []string) {
	if !trip.usable() || len(visits) == 0 {
		return
	}
	if s.cache.awaitFirstLink(ctx, trip); !visits[0].profile.Store {
		return
	}
	for chunk := range chunks(trip, visits) {
		s.fetch(ctx, trip, chunk, tags)
	}
}

func (s *Space[T]) fetch(ctx context.Context, trip *Trip, visits []*Visit[T], tags []string) {
	ctx, span := s.cache.reporter.Begin(ctx, observe.StoreGet, trip.Step)
	readings := make([]reading[T], len(visits))
	g, err := s.read(ctx, trip, visits, readings, tags)
	hit := err == nil && slices.ContainsFunc(readings, func(r reading[T]) bool {
		return r.entry != nil && g.standing(r.entry) <= expired
	})
	span.End(observe.StepEnd{Err: storeError(err), Hit: hit})
	if err != nil {
		return
	}
	for i := range readings {
		if r := &readings[i]; r.record != nil {
			r.reconcile(ctx, trip.Step, &g)
		}
	}
	s.adopt(ctx, trip, readings, tags)
}

func (s *Space[T]) read(ctx context.Context, trip *Trip, visits []*Visit[T], readings []reading[T], tags []string) (guards, error) {
	var hints []string
	if last := s.hints.Load(); last != nil {
		hints = *last
	}
	ops := make([]store.Op, len(visits), len(visits)+2+len(tags)+len(hints))
	pattern := store.Op{Kind: store.Get}
	for i, v := range visits {
		r := &readings[i]
		if r.Visit = v; !r.begin(ctx, trip) {
			return guards{}, errors.New("this node's own write has not landed yet")
		}
		// Ages cost a script, and are needed only to judge a copy held here.
		if ops[i] = (store.Op{Kind: store.Get, Key: v.h.record()}); r.held != nil && v.profile.Local {
			ops[i].Kind = store.Inspect
			if r.suspect {
				pattern.Kind = store.Inspect
			}
		}
	}
	g := s.newGuards(ops, pattern)
	g.add(tags...)
	g.add(hints...)
	for i := range readings {
		if held := readings[i].held; held != nil {
			g.add(held.tags...)
		}
	}
	if err := g.send(ctx, trip.do); err != nil {
		return g, err
	}

	foreseen := len(g.ops)
	var failure error
	for i := range readings {
		if err := g.replies[i].Err; err != nil {
			failure = err
		} else if r := &readings[i]; r.parse(&g.replies[i].Record) {
			before := len(g.ops)
			for _, tag := range r.entry.Tags {
				g.add(tag.Name)
			}
			if len(g.ops) > before {
				s.hint(r.entry, tags, hints)
			}
		}
	}
	if len(g.ops) > foreseen {
		return g, g.send(ctx, trip.do)
	}
	if len(readings) == 1 {
		return g, failure
	}
	return g, nil
}

// hint remembers the tags that a loader gave an entry: its neighbours often share them.
func (s *Space[T]) hint(entry *envelope.Entry, given, earlier []string) {
	var hints []string
	for _, tag := range slices.Concat(entry.TagNames(), earlier) {
		if len(hints) < maxHints && !slices.Contains(given, tag) && !slices.Contains(hints, tag) {
			hints = append(hints, tag)
		}
	}
	s.hints.Store(&hints)
}

// begin notes the moment of the read, once this node's own write has landed.
func (r *reading[T]) begin(ctx context.Context, trip *Trip) bool {
	h, c := r.h, r.h.space.cache
	r.Checked = false
	r.local(ctx, trip.Step)
	for {
		h.lock()
		r.read, r.held = h.now(), h.current
		writing := h.writing
		h.unlock()
		if writing == nil {
			break
		}
		if !trip.await(ctx, writing) {
			return false
		}
	}
	if r.held != nil {
		relinked := r.held.asOf.Load() < c.linkedAt.Load()
		r.suspect = relinked || r.due(r.held, c.Now())
		r.deaf = relinked || r.suspect && c.remote.linkState() != observe.LinkUp
	}
	return true
}

// parse takes in the key's record, and reports whether it holds a sound entry.
func (r *reading[T]) parse(record *store.Record) bool {
	r.record, r.version, r.filled = record, record.Version, record.State == store.Filled
	if !r.filled {
		return false
	}
	s, entry := r.h.space, new(envelope.Entry)
	err := entry.Decode(record.Value)
	if err == nil && !r.h.owns(entry) {
		err = errMisplaced
	}
	if err != nil {
		s.cache.noteUnreadable(s.name, r.h.key, err, zap.Error(err))
		return false
	}
	r.entry = entry
	return true
}

// reconcile settles which copy this node holds, now that it has seen the store's.
func (r *reading[T]) reconcile(ctx context.Context, step observe.Step, g *guards) {
	h, s := r.h, r.h.space
	standing, disowned := r.judge(g)
	same := r.held != nil && r.entry != nil && r.entry.ID == r.held.ID
	// Two durations, no shared clock: the record changed longer ago than the held
	// copy's load began, so that copy is the newer.
	outranked := r.held != nil && !same && r.record.Age > s.cache.clock.Uptime()-r.held.began
	// An Expire makes a record young again, but not what it holds.
	predates := r.held != nil && generationAge(r.record) > s.cache.clock.Uptime()-r.held.began

	var found *Copy[T]
	var size int
	if standing <= expired && !outranked {
		if found = r.decode(ctx, step, same); found != nil && r.profile.Local {
			size = r.profile.Size(found.Value)
		}
	}
	now := s.cache.Now()
	if found != nil {
		if s.describe(found, r.profile, r.entry, r.read, now); standing == expired {
			found.raise(demoted)
		}
	}

	h.lock()
	defer h.unlock()
	// The reply is from before whatever has happened to the key since the read began,
	// and would undo it. The marks would catch a tag's, but the load should read again.
	if !h.unchanged(r.read) || found != nil && s.effectSince(found.tagHashes, r.read.marks) != notice.Untouched {
		return
	}
	r.Checked = true
	switch {
	case found != nil:
		if old := h.current; old != nil && old.ID == found.ID {
			found.renewedAt.Store(max(found.RenewedAt(), old.RenewedAt()))
			if old.state.Load() == ended {
				found.raise(ended)
			}
		}
		r.fetched = found
		h.install(r.profile, found, r.record.Value, size)
	case r.held == nil || h.current != r.held:
	case same && standing == removed, !same && !predates && !disowned && r.replaced(), r.suspect && r.tagRemoved(g):
		h.drop()
	case r.suspect:
		r.demote(now)
	}
}

// judge returns the standing of the store's entry. It is disowned if this node
// has removed it, and the store has yet to hear.
func (r *reading[T]) judge(g *guards) (_ standing, disowned bool) {
	s := r.h.space
	if r.entry == nil {
		return lost, s.cache.remote.debts.Owed(s.name, r.h.key, nil) == notice.Removed
	}
	tags := r.entry.TagNames()
	owed := s.cache.remote.debts.Owed(s.name, r.h.key, tags)
	if slices.Contains(tags, witnessTag) {
		owed = max(owed, s.cache.oldValues.effect())
	}
	if owed == notice.Removed {
		return lost, true
	}
	standing := g.standing(r.entry)
	if owed == notice.Expired || r.record.Version != r.record.Generation {
		standing = max(standing, expired)
	}
	return standing, false
}

func (r *reading[T]) decode(ctx context.Context, step observe.Step, same bool) *Copy[T] {
	if r.entry.Format != r.profile.Format.Value() {
		return nil
	}
	if same {
		return &Copy[T]{Value: r.held.Value, Payload: r.held.Payload}
	}
	found, err := r.profile.Decode(ctx, step, r.entry)
	if err != nil {
		r.h.space.cache.noteUnreadable(r.h.space.name, r.h.key, err, report.TypeOf("error", err))
	}
	return found
}

// replaced reports whether a record that is newer than the held copy, and of no
// use here, means that the copy was removed. An entry may be a Set whose notice
// was missed; a copy that can have missed none has only been overtaken by a load.
func (r *reading[T]) replaced() bool {
	return r.record.State == store.Removed || r.record.State == store.Filled && r.deaf
}

// tagRemoved reports whether a guard of the held copy was removed after its load began.
func (r *reading[T]) tagRemoved(g *guards) bool {
	held := r.h.space.cache.clock.Uptime() - r.held.began
	return removedWithin(g.namespace(), held) || removedWithin(g.policy(), held) ||
		slices.ContainsFunc(r.held.tags, func(tag string) bool { return removedWithin(g.tag(tag), held) })
}

func removedWithin(record *store.Record, d time.Duration) bool {
	return record.State == store.Removed && generationAge(record) <= d
}

// generationAge returns the time since a record was created, filled or removed.
func generationAge(record *store.Record) time.Duration {
	return envelope.Sum(record.Age, record.ExpiredAfter)
}

// demote keeps a copy that the store cannot vouch for, as a fallback only.
func (r *reading[T]) demote(now int64) {
	held := r.held
	// Moving the copy up to the read's moment would hide earlier marks.
	if r.h.space.effectSince(held.tagHashes, held.asOf.Load()) == notice.Removed {
		r.h.drop()
		return
	}
	held.raise(demoted)
	held.asOf.Store(max(held.asOf.Load(), r.read.marks))
	held.checkedAt.Store(now)
	r.h.save()
}
