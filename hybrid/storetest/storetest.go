// Package storetest checks that a [store.Store] keeps its contract. Call [Run]
// from a test of your own, or [Check] from anywhere else.
package storetest

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/lastgood-go/lastgood/hybrid/store"
)

// Options describe the store under test. The zero value asks for the whole
// contract, in real time.
type Options struct {
	// NoChannels says that the store has no channels. Listen and Publish must then
	// fail with [errors.ErrUnsupported].
	NoChannels bool

	// NotAtomic says that concurrent ops on one key may interleave. It omits the
	// checks that race them.
	NotAtomic bool

	// Advance moves the store's clock forward. If it is nil, the checks sleep
	// instead, side by side, for about a second in all.
	Advance func(time.Duration)

	// SetPlain stores a value as another program would; a zero ttl means no limit.
	// It is called concurrently. If it is nil, the checks that need it are skipped.
	SetPlain func(key string, value []byte, ttl time.Duration) error

	// NoPlainTTL says that the store cannot tell how long such a value has left.
	NoPlainTTL bool
}

// Run checks s, in one subtest for each part of the contract, and returns when
// all have ended. The store must lose no record meanwhile. It need not be empty:
// Run uses keys and channels of its own, which start with "storetest:", and its
// records live some hours. The store may round a time to live up by several seconds.
func Run(t *testing.T, s store.Store, opts Options) {
	t.Helper()
	each(checks(opts), opts, func(_ int, c check) {
		t.Run(c.name, func(t *testing.T) { c.run(newEnv(t, s, opts)) })
	})
}

// Check is [Run] outside a test. It returns nil, or one error that names each part
// of the contract that s breaks, and how. Like Run, it calls s from many goroutines.
func Check(s store.Store, opts Options) error {
	all := checks(opts)
	faults := make([]error, len(all))
	each(all, opts, func(i int, c check) { faults[i] = judge(c, s, opts) })
	return errors.Join(faults...)
}

func each(all []check, opts Options, run func(int, check)) {
	var running sync.WaitGroup
	for i, c := range all {
		if opts.Advance != nil {
			run(i, c) // checks that share a clock must take turns
		} else {
			running.Go(func() { run(i, c) })
		}
	}
	running.Wait()
}

type check struct {
	name string
	run  func(*env)
}

func checks(opts Options) []check {
	return slices.Concat(recordChecks(), dataChecks(), timeChecks(), channelChecks(opts), raceChecks(opts))
}

const (
	long  = time.Hour              // outlasts any check
	short = 300 * time.Millisecond // checks wait for its end

	patience = time.Minute // how long to wait for what must happen
)

// reporter is the part of testing.T that checks use.
type reporter interface {
	Helper()
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Skip(args ...any)
}

// An env is the surroundings of one check.
type env struct {
	reporter
	Options
	store  store.Store
	prefix string
}

func newEnv(t reporter, s store.Store, opts Options) *env {
	return &env{reporter: t, Options: opts, store: s, prefix: "storetest:" + rand.Text() + ":"}
}

// key returns a name that nothing has used.
func (e *env) key() string { return e.prefix + rand.Text()[:10] }

// try runs ops, and checks what holds for every call. Any goroutine may call it.
func (e *env) try(ops ...store.Op) []store.Reply {
	e.Helper()
	given := slices.Clone(ops)
	for i := range given {
		given[i].Value, given[i].Notice = bytes.Clone(ops[i].Value), bytes.Clone(ops[i].Notice)
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	replies := e.store.Do(ctx, ops)
	if !reflect.DeepEqual(ops, given) {
		e.Errorf("Do changed its ops")
	}
	if len(replies) != len(ops) {
		e.Errorf("Do gave %d replies to %d ops", len(replies), len(ops))
		return make([]store.Reply, len(ops))
	}
	return replies
}

// all runs ops that must succeed.
func (e *env) all(ops ...store.Op) []store.Reply {
	e.Helper()
	replies := e.try(ops...)
	for i, reply := range replies {
		if reply.Err != nil {
			e.Fatalf("op of kind %d failed: %v", ops[i].Kind, reply.Err)
		}
	}
	return replies
}

func (e *env) do(op store.Op) store.Reply {
	e.Helper()
	return e.all(op)[0]
}

// want compares two records, leaving their ages aside.
func (e *env) want(what string, got, want store.Record) {
	e.Helper()
	if describe(got) != describe(want) || !bytes.Equal(got.Value, want.Value) {
		e.Fatalf("%s: got %s, want %s", what, describe(got), describe(want))
	}
}

func describe(r store.Record) string {
	return fmt.Sprintf("{state %d, version %d, generation %d, %d bytes %.20q}", r.State, r.Version, r.Generation, len(r.Value), r.Value)
}

func (e *env) wantApplied(what string, op store.Op, want bool) store.Record {
	e.Helper()
	reply := e.do(op)
	if reply.Applied != want {
		e.Fatalf("%s: Applied is %t, want %t", what, reply.Applied, want)
	}
	return reply.Record
}

// fill makes key a Filled record, and returns it with its value.
func (e *env) fill(key, value string) store.Record {
	e.Helper()
	filled := e.wantApplied("Put at the current version", put(key, e.do(keep(key)).Record.Version, value), true)
	filled.Value = []byte(value)
	return filled
}

func (e *env) wait(d time.Duration) {
	if e.Advance != nil {
		e.Advance(d)
	} else {
		time.Sleep(d)
	}
}

// eventually lets the store's time pass until done reports true.
func (e *env) eventually(what string, done func() bool) {
	e.Helper()
	const step = 50 * time.Millisecond
	for waited := time.Duration(0); !done(); waited += step {
		if waited > patience {
			e.Fatalf("waited %v for %s", waited, what)
		}
		e.wait(step)
	}
}

func get(key string) store.Op    { return store.Op{Kind: store.Get, Key: key} }
func keep(key string) store.Op   { return store.Op{Kind: store.Keep, Key: key, TTL: long} }
func remove(key string) store.Op { return store.Op{Kind: store.Remove, Key: key, TTL: long} }
func expire(key string) store.Op { return store.Op{Kind: store.Expire, Key: key, TTL: long} }

func put(key string, version uint64, value string) store.Op {
	return store.Op{Kind: store.Put, Key: key, Version: version, Value: []byte(value), TTL: long}
}

// Holders differ only beyond the 53 bits that a float64 keeps.
const alice, bob uint64 = 1<<63 + 1, 1<<63 + 2

func lease(key string, version, holder uint64) store.Op {
	return store.Op{Kind: store.Lease, Key: key, Version: version, Holder: holder, Lease: long / 2, TTL: long}
}

func release(key string, holder uint64) store.Op {
	return store.Op{Kind: store.Release, Key: key, Holder: holder}
}

func withTTL(op store.Op, ttl time.Duration) store.Op {
	op.TTL = ttl
	return op
}

func withoutValue(r store.Record) store.Record {
	r.Value = nil
	return r
}
