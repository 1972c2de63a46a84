package storetest

import (
	"math/rand/v2"
	"time"

	"github.com/lastgood-go/lastgood/hybrid/store"
	"github.com/lastgood-go/lastgood/internal/record"
)

func recordChecks() []check {
	return []check{
		{"Keep", checkKeep},
		{"LeaseVersion", checkLeaseVersion},
		{"LeaseHolder", checkLeaseHolder},
		{"Put", checkPut},
		{"PutTwice", checkPutTwice},
		{"Remove", checkRemove},
		{"Expire", checkExpire},
		{"RandomOps", checkRandomOps},
	}
}

// created is what a record must look like just after it got a new generation.
func (e *env) created(what string, got store.Record, state store.State, before store.Record) {
	e.Helper()
	if got.Version == 0 || got.Version == before.Version || got.Version == before.Generation {
		e.Fatalf("%s: version %d is not new", what, got.Version)
	}
	e.want(what, got, store.Record{State: state, Version: got.Version, Generation: got.Version})
}

func checkKeep(e *env) {
	key := e.key()
	for _, op := range []store.Op{get(key), {Kind: store.Inspect, Key: key}, release(key, alice), get(key)} {
		e.want("a key never written", e.do(op).Record, store.Record{})
	}
	empty := e.do(keep(key)).Record
	e.created("Keep of a missing record", empty, store.Empty, store.Record{})
	e.want("second Keep", e.do(keep(key)).Record, empty)
	e.want("Get after Keep", e.do(get(key)).Record, empty)

	filled := e.fill(key, "v")
	e.want("Keep of a Filled record", e.do(withTTL(keep(key), 5*long)).Record, withoutValue(filled))
	e.want("Get after Keep", e.do(get(key)).Record, filled)
	e.want("Inspect", e.do(store.Op{Kind: store.Inspect, Key: key}).Record, filled)
}

func checkLeaseVersion(e *env) {
	key := e.key()
	e.want("Lease of a lost record", e.wantApplied("Lease of a lost record", lease(key, 7, alice), false), store.Record{})
	e.want("Get after a refused Lease", e.do(get(key)).Record, store.Record{})
	empty := e.wantApplied("Lease of a missing record", lease(key, 0, alice), true)
	e.created("Lease of a missing record", empty, store.Empty, store.Record{})
	e.want("Lease run twice", e.wantApplied("Lease run twice", lease(key, 0, alice), true), empty)

	filled := e.fill(key, "v")
	for _, version := range []uint64{0, empty.Version, filled.Version ^ 1} {
		got := e.wantApplied("Lease at another version", lease(key, version, alice), false)
		e.want("Lease at another version", got, withoutValue(filled))
	}
	e.want("Lease", e.wantApplied("Lease after refused ones", lease(key, filled.Version, bob), true), withoutValue(filled))
	e.want("Get after Lease", e.do(get(key)).Record, filled)

	removed := e.do(remove(key)).Record
	e.wantApplied("Lease of a Removed record at version zero", lease(key, 0, alice), false)
	e.wantApplied("Lease of a Removed record at its version", lease(key, removed.Version, alice), true)
}

func checkLeaseHolder(e *env) {
	key := e.key()
	empty := e.wantApplied("first Lease", lease(key, 0, alice), true)
	e.want("Lease against a holder", e.wantApplied("Lease against a holder", lease(key, 0, bob), false), empty)
	if holder := e.do(lease(key, 0, bob)).Holder; holder != alice {
		e.Fatalf("Lease against a holder named %d, want %d", holder, alice)
	}
	e.want("Release by another", e.do(release(key, bob)).Record, empty)
	e.do(keep(key))
	e.wantApplied("Lease after another's Release and a Keep", lease(key, empty.Version, bob), false)
	e.wantApplied("renewal", lease(key, empty.Version, alice), true)
	e.want("Release", e.do(release(key, alice)).Record, empty)
	e.wantApplied("Lease after Release", lease(key, 0, bob), true)
	e.do(release(key, alice))
	e.wantApplied("Lease after a late copy of Release", lease(key, 0, alice), false)

	for _, kind := range []store.Kind{store.Put, store.Remove, store.Expire} {
		key := e.key()
		held := e.do(lease(key, 0, alice)).Record
		after := e.do(store.Op{Kind: kind, Key: key, Version: held.Version, Holder: bob, Value: []byte("v"), TTL: long}).Record
		if after.Version == held.Version {
			e.Fatalf("op of kind %d was stopped by a lease", kind)
		}
		e.wantApplied("Lease after a change", lease(key, after.Version, bob), true)
	}
}

func checkPut(e *env) {
	key := e.key()
	for _, version := range []uint64{0, 7} {
		e.want("Put to a missing record", e.wantApplied("Put to a missing record", put(key, version, "v"), false), store.Record{})
	}
	empty := e.do(keep(key)).Record
	for _, version := range []uint64{0, empty.Version ^ 1, empty.Version ^ 1<<63} {
		e.want("Put at another version", e.wantApplied("Put at another version", put(key, version, "v"), false), empty)
	}
	filled := e.wantApplied("Put", put(key, empty.Version, "v"), true)
	e.created("Put", filled, store.Filled, empty)
	e.wantApplied("Put at the version before", put(key, empty.Version, "w"), false)
	filled.Value = []byte("v")
	e.want("Get after Put", e.do(get(key)).Record, filled)

	removed := e.wantApplied("Put of nothing", put(key, filled.Version, ""), true)
	e.created("Put of nothing", removed, store.Removed, filled)
	e.want("Get after a Put of nothing", e.do(get(key)).Record, removed)
}

func checkPutTwice(e *env) {
	for _, invalidate := range []func(string) store.Op{remove, expire} {
		key := e.key()
		op := put(key, e.do(keep(key)).Record.Version, "v")
		filled := e.wantApplied("Put", op, true)
		e.want("Put run twice", e.wantApplied("Put run twice", op, true), filled)
		after := e.do(invalidate(key)).Record
		e.want("late copy of a Put", e.wantApplied("late copy of a Put", op, false), after)
		e.created("Put of the same value anew", e.wantApplied("Put of the same value anew", put(key, after.Version, "v"), true), store.Filled, after)
	}
}

func checkRemove(e *env) {
	key := e.key()
	e.want("Remove of a missing record with no TTL", e.do(withTTL(remove(key), 0)).Record, store.Record{})
	e.want("Get after it", e.do(get(key)).Record, store.Record{})
	e.created("Remove of a missing record", e.do(remove(key)).Record, store.Removed, store.Record{})
	before := e.fill(key, "v")
	for _, ttl := range []time.Duration{0, long, long} {
		removed := e.do(withTTL(remove(key), ttl)).Record
		e.created("Remove", removed, store.Removed, before)
		e.want("Get after Remove", e.do(get(key)).Record, removed)
		before = removed
	}
}

func checkExpire(e *env) {
	key := e.key()
	e.want("Expire of a missing record with no TTL", e.do(withTTL(expire(key), 0)).Record, store.Record{})
	e.want("Get after it", e.do(get(key)).Record, store.Record{})
	if r := e.do(expire(key)).Record; r.State != store.Empty || r.Version == 0 || r.Generation == 0 || r.Version == r.Generation {
		e.Fatalf("Expire of a missing record: got %s, want an Empty one with two versions", describe(r))
	}
	want := e.fill(key, "v")
	for _, ttl := range []time.Duration{0, long, long} {
		expired := e.do(withTTL(expire(key), ttl)).Record
		if expired.Version == want.Version || expired.Version == want.Generation {
			e.Fatalf("Expire: version %d is not new", expired.Version)
		}
		want.Version = expired.Version
		e.want("Expire", expired, withoutValue(want))
		e.want("Get after Expire", e.do(get(key)).Record, want)
	}
}

// checkRandomOps runs a fixed random sequence, with late copies of earlier ops,
// beside a model whose versions are paired one to one with the store's.
func checkRandomOps(e *env) {
	random := rand.New(rand.NewPCG(1, 2))
	now := time.Now()
	for range 20 {
		var model record.Record
		var history []store.Op // with the model's versions
		var last uint64
		key, actual, taken := e.key(), map[uint64]uint64{0: 0}, map[uint64]bool{0: true}
		for step := range 25 {
			op := store.Op{
				Kind: store.Get + store.Kind(random.IntN(int(store.Expire))), Key: key, TTL: long, Lease: long / 2,
				Version: []uint64{0, model.Version, model.Version, model.Generation}[random.IntN(4)],
				Holder:  alice + random.Uint64N(2), Value: []byte("ab")[:random.IntN(3)],
			}
			if op.Kind >= store.Remove && random.IntN(2) == 0 {
				op.TTL = 0
			}
			if step > 0 && random.IntN(4) == 0 {
				op = history[random.IntN(step)]
			}
			history = append(history, op)
			effect := model.Apply(&op, now, func() uint64 { last++; return last })
			op.Version = actual[op.Version]
			got := e.wantApplied("random op", op, effect.Applied)

			want := model.View(op.Kind, now)
			for _, pair := range [][2]uint64{{want.Version, got.Version}, {want.Generation, got.Generation}} {
				if _, paired := actual[pair[0]]; !paired {
					if taken[pair[1]] {
						e.Fatalf("op of kind %d: version %d is not new", op.Kind, pair[1])
					}
					actual[pair[0]], taken[pair[1]] = pair[1], true
				}
			}
			want.Version, want.Generation = actual[want.Version], actual[want.Generation]
			e.want("random op", got, want)
		}
	}
}
