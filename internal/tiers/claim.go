package tiers

import (
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/lastgood-go/lastgood/hybrid/store"
	"github.com/lastgood-go/lastgood/internal/envelope"
	"github.com/lastgood-go/lastgood/internal/notice"
	"github.com/lastgood-go/lastgood/internal/pipeline"
	"github.com/lastgood-go/lastgood/observe"
)

// A Right is the store's answer to a node that wants to load a key.
type Right uint8

const (
	// Alone means that the store is no help. Load, for this node only.
	Alone Right = iota
	// Leased means that this node is the one to load.
	Leased
	// Taken means that another load is under way. Claim again later, or load
	// anyway: the first to finish is kept.
	Taken
	// Changed means that the key is no longer as Fetch found it. Fetch again.
	Changed
)

// A claim is what lets a load's result into the store: the versions of the
// key's record and of its guards, from before the load.
type claim struct {
	holder uint64
	record string
	ttl    time.Duration

	version           uint64 // zero: the result cannot be written
	leased            bool
	namespace, policy envelope.Stamp
	tags              map[string]envelope.Stamp

	// For the lease keeper.
	policyRecord string
	asOf         uint64 // the moment before the stamps were taken
	effectSince  func(tagHashes []uint64, asOf uint64) notice.Effect
	allTags      func(...string) []string
}

// Stale reports whether the visit must Fetch before it can Claim: it has not
// read the store, or this node has changed the key since.
func (v *Visit[T]) Stale() bool {
	v.h.lock()
	defer v.h.unlock()
	return !v.Checked || !v.h.unchanged(v.read)
}

// Claim asks for the right to load each key, in one round trip. Every visit
// that claims must later be passed to Commit.
func (s *Space[T]) Claim(ctx context.Context, trip *Trip, visits []*Visit[T]) []Right {
	rights := make([]Right, len(visits))
	if len(visits) == 0 || !trip.usable() || !visits[0].profile.Store {
		return rights
	}
	var read []*Visit[T]
	for i, v := range visits {
		if rights[i] = Changed; v.Checked {
			read = append(read, v)
		}
	}
	if len(read) > 0 {
		granted := s.claim(ctx, trip, read)
		for i, v := range visits {
			if len(read) > 0 && v == read[0] {
				rights[i], read, granted = granted[0], read[1:], granted[1:]
			}
		}
	}
	return rights
}

func (s *Space[T]) claim(ctx context.Context, trip *Trip, visits []*Visit[T]) []Right {
	rights := make([]Right, len(visits))
	ttl := envelope.Sum(visits[0].profile.LoadTime, leaseTime)
	ops, tags := make([]store.Op, len(visits)), make([][]string, len(visits))
	for i, v := range visits {
		tags[i] = v.prepareClaim(ttl)
		ops[i] = v.claim.lease(v.version)
	}
	g := s.newGuards(ops, store.Op{Kind: store.Keep, TTL: ttl})
	for i := range visits {
		g.add(tags[i]...)
	}

	asOf := s.cache.marks.Now()
	ctx, span := s.cache.reporter.Begin(ctx, observe.StoreLease, trip.Step)
	// Not cancelled with the load: a lease granted to nobody would delay other nodes.
	err := g.send(context.WithoutCancel(ctx), trip.do)
	span.End(observe.StepEnd{Err: storeError(pipeline.FirstError(g.replies, err))})

	for i, v := range visits {
		if err == nil && g.replies[i].Foreign {
			s.cache.noteUnreadable(s.name, v.h.key, envelope.ErrForeign, zap.Error(envelope.ErrForeign))
		}
		if v.claim.version = 0; err == nil && g.replies[i].Err == nil {
			rights[i] = v.takeRight(&g, &g.replies[i], tags[i], asOf)
		} else if g.replies != nil {
			v.claim.leased = g.replies[i].Applied // only so that it is released
		}
	}
	return rights
}

// prepareClaim returns the tags that the load is expected to have. Those of the
// old copy count: a stamp taken now is surer than a comparison of ages later.
func (v *Visit[T]) prepareClaim(ttl time.Duration) []string {
	h, s := v.h, v.h.space
	h.lock()
	defer h.unlock()
	if v.claim == nil {
		// A lease that this node took and then lost track of, say in a timeout, must
		// not hold it up. One that it is still using must.
		holder := s.cache.remote.node
		if h.claims++; h.claims > 1 {
			holder = NewID()
		}
		v.claim = &claim{
			holder: holder, record: h.record(), ttl: ttl,
			policyRecord: s.record, effectSince: s.effectSince, allTags: v.AddTags,
		}
	}
	tags := v.tags[:len(v.tags):len(v.tags)]
	if h.current != nil {
		tags = append(tags, h.current.Tags()...)
	}
	return tags
}

func (c *claim) lease(version uint64) store.Op {
	return store.Op{Kind: store.Lease, Key: c.record, Version: version, Holder: c.holder, Lease: leaseTime, TTL: c.ttl}
}

func (c *claim) release() store.Op {
	return store.Op{Kind: store.Release, Key: c.record, Holder: c.holder}
}

func (v *Visit[T]) takeRight(g *guards, reply *store.Reply, tags []string, asOf uint64) Right {
	record, cl := &reply.Record, v.claim
	if record.State == store.Missing || record.Version != v.version && (v.version != 0 || record.State != store.Empty) {
		v.Checked = false
		return Changed
	}
	cl.version, cl.leased, cl.asOf = record.Version, reply.Applied, asOf
	cl.namespace, cl.policy = stampOf(g.namespace()), stampOf(g.policy())
	cl.tags = make(map[string]envelope.Stamp, len(tags))
	for _, tag := range tags {
		cl.tags[tag] = stampOf(g.tag(tag))
	}
	if !cl.leased {
		return Taken
	}
	v.h.space.cache.remote.leases.add(cl)
	return Leased
}
