package storetest

import (
	"time"

	"github.com/lastgood-go/lastgood/hybrid/store"
)

// No check here asserts that something short is still running: a busy machine
// could make that false.
func timeChecks() []check {
	return []check{
		{"RecordsEnd", checkRecordsEnd},
		{"ExtendRaises", checkExtendRaises},
		{"ExtendNeverLowers", checkExtendNeverLowers},
		{"LeaseEnds", checkLeaseEnds},
		{"Age", checkAge},
	}
}

// extenders returns one op of each kind that extends the record at version.
func extenders(key string, version uint64, ttl time.Duration) []store.Op {
	return []store.Op{withTTL(keep(key), ttl), withTTL(lease(key, version, alice), ttl), withTTL(remove(key), ttl), withTTL(expire(key), ttl)}
}

const extenderCount = 4

func (e *env) awaitEnd(what, key string) {
	e.Helper()
	e.eventually(what+" to end", func() bool { return e.do(get(key)).Record.State == store.Missing })
}

// outlastShort waits until any record that has only a short life left is gone.
func (e *env) outlastShort() {
	e.Helper()
	key := e.key()
	e.do(withTTL(keep(key), short))
	e.awaitEnd("a short record", key)
	e.wait(short / 3)
}

func checkRecordsEnd(e *env) {
	var ops []store.Op
	for i := range extenderCount {
		ops = append(ops, extenders(e.key(), 0, short)[i])
	}
	lowered, refused := e.key(), e.key()
	ops = append(ops, withTTL(put(lowered, e.do(keep(lowered)).Record.Version, "v"), short),
		withTTL(keep(refused), short), withTTL(keep(e.key()), 1))
	first := e.all(ops...)
	e.all(lease(refused, 7, alice), put(refused, 7, "v"), withTTL(remove(refused), 0), withTTL(expire(refused), 0))
	for _, op := range ops {
		e.awaitEnd("a record with a short TTL", op.Key)
	}
	// The same ops, arriving late, must not bring back the versions they gave.
	for i, again := range e.all(ops...) {
		if v := again.Record.Version; v != 0 && (v == first[i].Record.Version || v == first[i].Record.Generation) {
			e.Errorf("op of kind %d gave version %d to a record that had it before it was lost", ops[i].Kind, v)
		}
	}
}

func checkExtendRaises(e *env) {
	var keys []string
	// After the four extenders come a Put and a Lease that meets another's.
	for i := range extenderCount + 2 {
		for attempt := 0; ; attempt++ {
			key, start := e.key(), time.Now()
			version := e.do(withTTL(lease(key, 0, alice), short)).Record.Version
			e.do(append(extenders(key, version, long), put(key, version, "v"), lease(key, version, bob))[i])
			if time.Since(start) < short/2 {
				keys = append(keys, key)
				break
			}
			if attempt == 50 {
				e.Fatalf("two ops never ran within %v", short/2)
			}
		}
	}
	e.outlastShort()
	for i, key := range keys {
		if e.do(get(key)).Record.State == store.Missing {
			e.Errorf("record %d ended although it was extended", i)
		}
	}
}

func checkExtendNeverLowers(e *env) {
	var ops []store.Op
	for i := range extenderCount + 3 {
		key := e.key()
		version := e.fill(key, "v").Version
		// The Put finds its own value, and so changes nothing.
		ops = append(ops, append(extenders(key, version, short), withTTL(remove(key), 0), withTTL(expire(key), 0), withTTL(put(key, 7, "v"), short))[i])
	}
	e.all(ops...)
	e.outlastShort()
	for _, op := range ops {
		if e.do(get(op.Key)).Record.State == store.Missing {
			e.Errorf("op of kind %d with a TTL of %v shortened a record's life", op.Kind, op.TTL)
		}
	}
}

func checkLeaseEnds(e *env) {
	renewed, abandoned := e.key(), e.key()
	briefly := func(key string) store.Op {
		op := lease(key, 0, alice)
		op.Lease = short
		return op
	}
	e.all(briefly(renewed), lease(renewed, 0, alice))
	empty := e.do(briefly(abandoned)).Record
	e.eventually("a lease to end", func() bool { return e.do(lease(abandoned, 0, bob)).Applied })
	e.want("a record whose lease ended", e.do(get(abandoned)).Record, empty)
	e.wantApplied("renewal of a lease that another took", lease(abandoned, 0, alice), false)
	e.wantApplied("Lease against a renewed one", lease(renewed, 0, bob), false)
}

func checkAge(e *env) {
	keys := map[store.Kind]string{store.Put: e.key(), store.Remove: e.key(), store.Expire: e.key()}
	for _, key := range keys {
		e.do(keep(key))
	}
	inspect := func(key string) store.Record { return e.do(store.Op{Kind: store.Inspect, Key: key}).Record }
	for _, key := range keys {
		e.eventually("a record to age", func() bool { return inspect(key).Age >= short })
	}
	for kind, key := range keys {
		version := inspect(key).Version
		for _, reply := range e.all(withTTL(keep(key), 5*long), lease(key, version, alice), release(key, alice)) {
			if reply.Record.Age < short {
				e.Errorf("age is %v after an op that kept the version, want at least %v", reply.Record.Age, short)
			}
		}
		start := time.Now()
		e.do(store.Op{Kind: kind, Key: key, Version: version, Value: []byte("v"), TTL: long})
		// The margin is for two clocks that tick at slightly different rates.
		if age, elapsed := inspect(key).Age, time.Since(start); age < 0 || age > elapsed+elapsed/100+time.Millisecond {
			e.Errorf("age is %v, only %v after an op of kind %d", age, elapsed, kind)
		}
	}
}
