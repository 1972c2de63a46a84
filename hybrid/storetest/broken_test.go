package storetest

import (
	"context"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/lastgood-go/lastgood/hybrid/memstore"
	"github.com/lastgood-go/lastgood/hybrid/store"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A fault runs one op on a sound store, wrongly.
type fault func(op store.Op, run func(store.Op) store.Reply) store.Reply

type brokenStore struct {
	store.Store
	fault fault
}

func (b brokenStore) Do(ctx context.Context, ops []store.Op) []store.Reply {
	replies := make([]store.Reply, len(ops))
	for i, op := range ops {
		replies[i] = b.fault(op, func(op store.Op) store.Reply { return b.Store.Do(ctx, []store.Op{op})[0] })
	}
	return replies
}

// editing returns a fault that changes each op of a kind, or of any kind if zero.
func editing(kind store.Kind, edit func(op *store.Op)) fault {
	return func(op store.Op, run func(store.Op) store.Reply) store.Reply {
		if kind == 0 || op.Kind == kind {
			edit(&op)
		}
		return run(op)
	}
}

// fails reports whether the named check fails a store with the fault.
func fails(t *testing.T, name string, f fault) bool {
	var err error
	synctest.Test(t, func(*testing.T) {
		all := checks(Options{})
		c := all[slices.IndexFunc(all, func(c check) bool { return c.name == name })]
		err = judge(c, brokenStore{memstore.New(), f}, Options{})
	})
	return err != nil && strings.Contains(err.Error(), name)
}

func TestBrokenStoresFail(t *testing.T) {
	for _, tc := range []struct {
		name, check string
		fault       fault
	}{
		{"keys lose their case", "Keys", editing(0, func(op *store.Op) { op.Key = strings.ToLower(op.Key) })},
		{"keys are cut short", "Keys", editing(0, func(op *store.Op) { op.Key = op.Key[:min(len(op.Key), 250)] })},
		{"holders pass through a float", "LeaseHolder", editing(0, func(op *store.Op) { op.Holder = uint64(float64(op.Holder)) })},
		{"leases never end", "LeaseEnds", editing(store.Lease, func(op *store.Op) { op.Lease = long })},
		{"Put keeps the longer life", "RecordsEnd", editing(store.Put, func(op *store.Op) { op.TTL = long })},
		{"Remove does not extend", "ExtendRaises", editing(store.Remove, func(op *store.Op) { op.TTL = 0 })},
		{"no TTL means for ever", "BadOps", editing(store.Keep, func(op *store.Op) { op.TTL = long })},
		{"Expire removes", "Expire", editing(store.Expire, func(op *store.Op) { op.Kind = store.Remove })},
		{"Remove only expires", "RandomOps", editing(store.Remove, func(op *store.Op) { op.Kind = store.Expire })},
		{"Remove sends no notice", "Notices", editing(store.Remove, func(op *store.Op) { op.Notice = nil })},
		{"large values are cut short", "Values", editing(store.Put, func(op *store.Op) { op.Value = op.Value[:min(len(op.Value), 1e6)] })},
		{"Put ignores the version", "PutTwice", func(op store.Op, run func(store.Op) store.Reply) store.Reply {
			if op.Kind == store.Put {
				op.Version = run(get(op.Key)).Record.Version
			}
			return run(op)
		}},
		{"Put compares, then writes", "OnePutWins", func(op store.Op, run func(store.Op) store.Reply) store.Reply {
			if op.Kind == store.Put && run(get(op.Key)).Record.Version == op.Version {
				time.Sleep(time.Millisecond)
				op.Version = run(get(op.Key)).Record.Version
			}
			return run(op)
		}},
		{"ages are rounded up", "Age", func(op store.Op, run func(store.Op) store.Reply) store.Reply {
			reply := run(op)
			reply.Record.Age = reply.Record.Age.Truncate(time.Second) + time.Second
			return reply
		}},
	} {
		t.Run(tc.name, func(t *testing.T) {
			if !fails(t, tc.check, tc.fault) {
				t.Errorf("check %s passed a store in which %s", tc.check, tc.name)
			}
			if fails(t, tc.check, editing(0, func(*store.Op) {})) {
				t.Errorf("check %s failed a sound store", tc.check)
			}
		})
	}
}
