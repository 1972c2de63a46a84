package kvstore_test

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/lastgood-go/lastgood/hybrid/kvstore"
	"github.com/lastgood-go/lastgood/hybrid/store"
	"github.com/lastgood-go/lastgood/hybrid/storetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// hookedKV calls before ahead of each call, and fails the call if that does.
type hookedKV struct {
	*mapKV
	before func(method, key string) error
}

func (h hookedKV) Get(ctx context.Context, key string) ([]byte, bool, error) {
	if err := errors.Join(h.before("Get", key), ctx.Err()); err != nil {
		return nil, false, err
	}
	return h.mapKV.Get(ctx, key)
}

func (h hookedKV) Set(ctx context.Context, key string, value []byte, ttl time.Duration) error {
	if ttl <= 0 || ttl%time.Second != 0 {
		return fmt.Errorf("bad ttl %v", ttl)
	}
	if err := h.before("Set", key); err != nil {
		return err
	}
	return h.mapKV.Set(ctx, key, value, ttl)
}

func (h hookedKV) Delete(ctx context.Context, key string) error {
	if err := errors.Join(h.before("Delete", key), ctx.Err()); err != nil {
		return err
	}
	return h.mapKV.Delete(ctx, key)
}

func newStore(t *testing.T, kv kvstore.KV) *kvstore.Store {
	t.Helper()
	s, err := kvstore.New(kv)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func do(t *testing.T, s store.Store, op store.Op) store.Record {
	t.Helper()
	op.Key = "k"
	reply := s.Do(t.Context(), []store.Op{op})[0]
	if reply.Err != nil {
		t.Fatalf("op of kind %d: %v", op.Kind, reply.Err)
	}
	return reply.Record
}

func fill(t *testing.T, s store.Store) store.Record {
	t.Helper()
	empty := do(t, s, store.Op{Kind: store.Keep, TTL: time.Minute})
	return do(t, s, store.Op{Kind: store.Put, Version: empty.Version, Value: []byte("old"), TTL: time.Minute})
}

func TestConformance(t *testing.T) {
	safeKey := regexp.MustCompile(`^[a-z0-9.]{1,80}$`)
	kv := hookedKV{newMapKV(), func(method, key string) error {
		if method == "Set" && !safeKey.MatchString(key) {
			return fmt.Errorf("bad key %q", key)
		}
		time.Sleep(10 * time.Microsecond) // lets calls interleave
		return nil
	}}
	storetest.Run(t, newStore(t, kv), storetest.Options{
		NoChannels: true, NoPlainTTL: true,
		SetPlain: func(key string, value []byte, _ time.Duration) error {
			return kv.mapKV.Set(t.Context(), key, value, time.Hour)
		},
	})
}

func TestNewRefusesNil(t *testing.T) {
	if _, err := kvstore.New(nil); err == nil {
		t.Error("New accepted a nil KV")
	}
}

// Two nodes run a Remove and a rival op, in every order of their calls to the KV.
func TestNoInterleavingUndoesRemove(t *testing.T) {
	for _, kind := range []store.Kind{store.Keep, store.Lease, store.Release, store.Put, store.Expire} {
		for schedule := range 1 << 8 { // bit n says whose turn the nth call is
			synctest.Test(t, func(t *testing.T) {
				kv := newMapKV()
				plain := newStore(t, kv)
				ops := [2]store.Op{
					{Kind: store.Remove, Key: "k"},
					{Kind: kind, Key: "k", Version: fill(t, plain).Version, Value: []byte("slow"), Holder: 1, Lease: time.Second, TTL: time.Hour},
				}
				gates := [2]chan struct{}{make(chan struct{}), make(chan struct{})}
				var nodes sync.WaitGroup
				for i := range ops {
					node := newStore(t, hookedKV{kv, func(string, string) error { <-gates[i]; return nil }})
					nodes.Go(func() {
						if err := node.Do(t.Context(), ops[i:i+1])[0].Err; err != nil {
							t.Errorf("kind %d, schedule %08b: %v", ops[i].Kind, schedule, err)
						}
					})
				}
				for n := range 8 {
					synctest.Wait()
					select {
					case gates[schedule>>n&1] <- struct{}{}:
					default: // that node has finished
					}
				}
				close(gates[0])
				close(gates[1])
				nodes.Wait()
				if got := do(t, plain, store.Op{Kind: store.Get}); got.State == store.Filled {
					t.Fatalf("kind %d, schedule %08b: %q outlived a Remove", kind, schedule, got.Value)
				}
			})
		}
	}
}

func TestRewriteChecksAfterItsCallerLeft(t *testing.T) {
	kv := newMapKV()
	other := newStore(t, kv)
	fill(t, other)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	slow := newStore(t, hookedKV{kv, func(method, _ string) error {
		if method == "Set" {
			do(t, other, store.Op{Kind: store.Remove})
			cancel()
		}
		return nil
	}})
	reply := slow.Do(ctx, []store.Op{{Kind: store.Keep, Key: "k", TTL: time.Hour}})[0]
	if got := do(t, other, store.Op{Kind: store.Get}); got.State != store.Missing || reply.Record.State != store.Missing {
		t.Errorf("the record is %+v and the reply %+v, want both missing", got, reply)
	}
}

func TestRecordMadeAfterRemoveCanBeFilled(t *testing.T) {
	s := newStore(t, newMapKV())
	do(t, s, store.Op{Kind: store.Remove})
	fill(t, s)
	if got := do(t, s, store.Op{Kind: store.Get}); got.State != store.Filled {
		t.Errorf("got %+v, want a Filled record", got)
	}
}

func TestKeepSeldomWrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		writes := 0
		s := newStore(t, hookedKV{newMapKV(), func(method, _ string) error {
			if method == "Set" {
				writes++
			}
			return nil
		}})
		for range 600 {
			do(t, s, store.Op{Kind: store.Keep, TTL: 10 * time.Minute})
			time.Sleep(time.Second)
		}
		if writes != 2 {
			t.Errorf("600 Keeps over one TTL wrote %d times, want 2", writes)
		}
	})
}

func TestFailingKV(t *testing.T) {
	errDown := errors.New("down")
	for _, kind := range []store.Kind{store.Remove, store.Expire} {
		for failing, wantErr := range map[string]error{"Set": nil, "Set Delete": errDown, "Get": errDown} {
			kv := newMapKV()
			fill(t, newStore(t, kv))
			s := newStore(t, hookedKV{kv, func(method, _ string) error {
				if strings.Contains(failing, method) {
					return errDown
				}
				return nil
			}})
			if err := s.Do(t.Context(), []store.Op{{Kind: kind, Key: "k"}})[0].Err; !errors.Is(err, wantErr) {
				t.Errorf("kind %d with %s failing: got error %v, want %v", kind, failing, err, wantErr)
			}
			if wantErr == nil && do(t, s, store.Op{Kind: store.Get}).State != store.Missing {
				t.Errorf("kind %d left the record in a full store", kind)
			}
		}
	}
}

func TestDoBoundsItsConcurrency(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStore(t, hookedKV{newMapKV(), func(string, string) error { time.Sleep(time.Second); return nil }})
		ops := make([]store.Op, 160)
		for i := range ops {
			ops[i] = store.Op{Kind: store.Get, Key: fmt.Sprint(i)}
		}
		start := time.Now()
		s.Do(t.Context(), ops)
		if took := time.Since(start); took != 10*time.Second {
			t.Errorf("160 reads of a second each took %v, want 10s", took)
		}
	})
}

func TestWaitForTurnEndsWithContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stuck := make(chan struct{})
		defer close(stuck)
		s := newStore(t, hookedKV{newMapKV(), func(string, string) error { <-stuck; return nil }})
		ops := []store.Op{{Kind: store.Remove, Key: "k"}}
		go s.Do(context.Background(), ops)
		synctest.Wait()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := s.Do(ctx, ops)[0].Err; !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got error %v, want the deadline's", err)
		}
	})
}

func TestPanicInTheKVFailsOnlyItsOp(t *testing.T) {
	var calls atomic.Int64
	s := newStore(t, hookedKV{newMapKV(), func(string, string) error {
		if calls.Add(1) <= 8 {
			panic("secret")
		}
		return nil
	}})
	var ops []store.Op
	for i := range 8 {
		ops = append(ops, store.Op{Kind: store.Keep, Key: fmt.Sprint(i), TTL: time.Minute})
	}
	for _, reply := range s.Do(t.Context(), ops) {
		if text := fmt.Sprint(reply.Err); !strings.Contains(text, "panicked") || strings.Contains(text, "secret") {
			t.Errorf("got %v", reply.Err)
		}
	}
	for _, reply := range s.Do(t.Context(), ops) {
		if reply.Err != nil {
			t.Errorf("after the panic, got %v", reply.Err)
		}
	}
}
