package memstore_test

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"go.uber.org/goleak"

	"github.com/lastgood-go/lastgood/hybrid/memstore"
	"github.com/lastgood-go/lastgood/hybrid/store"
	"github.com/lastgood-go/lastgood/hybrid/storetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestConformance(t *testing.T) {
	s := memstore.New()
	storetest.Run(t, s, storetest.Options{SetPlain: func(key string, value []byte, ttl time.Duration) error {
		s.SetPlain(key, value, ttl)
		return nil
	}})
}

func do(t *testing.T, s store.Store, op store.Op) store.Record {
	t.Helper()
	reply := s.Do(t.Context(), []store.Op{op})[0]
	if reply.Err != nil {
		t.Fatal(reply.Err)
	}
	return reply.Record
}

func TestLostState(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := memstore.New()
		wantKeys := func(want ...string) {
			t.Helper()
			if got := s.Keys(); !slices.Equal(got, want) {
				t.Errorf("Keys = %q, want %q", got, want)
			}
		}
		first := do(t, s, store.Op{Kind: store.Keep, Key: "c", TTL: time.Hour})
		do(t, s, store.Op{Kind: store.Keep, Key: "b", TTL: time.Hour})
		do(t, s, store.Op{Kind: store.Keep, Key: "a", TTL: time.Second})
		time.Sleep(time.Second - 1)
		wantKeys("a", "b", "c")
		time.Sleep(time.Nanosecond)
		wantKeys("b", "c")
		s.Evict("b")
		wantKeys("c")
		s.Flush()
		wantKeys()
		if again := do(t, s, store.Op{Kind: store.Keep, Key: "c", TTL: time.Hour}); again.Version == first.Version {
			t.Error("a version came back after Flush")
		}
	})
}

func TestExpiredValuesAreReclaimed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := memstore.New()
		version := do(t, s, store.Op{Kind: store.Keep, Key: "old", TTL: time.Second}).Version
		do(t, s, store.Op{Kind: store.Put, Key: "old", Version: version, Value: make([]byte, 1024), TTL: time.Second})
		value := weak.Make(&do(t, s, store.Op{Kind: store.Get, Key: "old"}).Value[0])
		time.Sleep(time.Second)
		for range 100 {
			do(t, s, store.Op{Kind: store.Get, Key: "other"})
		}
		runtime.GC()
		if value.Value() != nil {
			t.Error("the store still holds an expired value")
		}
		runtime.KeepAlive(s)
	})
}

func TestSlowListenerIsEnded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := memstore.New()
		resume, result := make(chan struct{}), make(chan error)
		go func() {
			result <- s.Listen(t.Context(), []string{"c"}, func() {}, func([]byte) {
				s.Keys() // would deadlock under the store's lock
				<-resume
			})
		}()
		synctest.Wait()
		for range 5000 {
			do(t, s, store.Op{Kind: store.Publish, Channel: "c", Notice: []byte("n")})
		}
		close(resume)
		if err := <-result; err == nil || errors.Is(err, errors.ErrUnsupported) {
			t.Errorf("Listen returned %v, want an error that allows another try", err)
		}
	})
}

func TestEndedContextRunsNothing(t *testing.T) {
	s := memstore.New()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	err := s.Do(ctx, []store.Op{{Kind: store.Keep, Key: "k", TTL: time.Hour}})[0].Err
	if !errors.Is(err, context.Canceled) || len(s.Keys()) != 0 {
		t.Errorf("got error %v and keys %q", err, s.Keys())
	}
}
