package kvstore_test

import (
	"context"
	"fmt"
	"log"
	"sync"
	"time"

	"github.com/lastgood-go/lastgood/hybrid/kvstore"
	"github.com/lastgood-go/lastgood/hybrid/store"
)

// mapKV stands for a client of memcached or a database.
type mapKV struct{ items sync.Map }

type item struct {
	value    []byte
	deadline time.Time
}

func newMapKV() *mapKV { return &mapKV{} }

func (m *mapKV) Get(_ context.Context, key string) ([]byte, bool, error) {
	stored, _ := m.items.Load(key)
	if it, ok := stored.(item); ok && time.Now().Before(it.deadline) {
		return it.value, true, nil
	}
	return nil, false, nil
}

func (m *mapKV) Set(_ context.Context, key string, value []byte, ttl time.Duration) error {
	m.items.Store(key, item{value, time.Now().Add(ttl)})
	return nil
}

func (m *mapKV) Delete(_ context.Context, key string) error {
	m.items.Delete(key)
	return nil
}

func Example() {
	shared, err := kvstore.New(newMapKV())
	if err != nil {
		log.Fatal(err)
	}
	// An application passes shared to hybrid.WithStore, and the cache does this.
	replies := shared.Do(context.Background(), []store.Op{
		{Kind: store.Remove, Key: "any key at all", TTL: time.Hour},
		{Kind: store.Get, Key: "any key at all"},
	})
	fmt.Println("removed:", replies[1].Record.State == store.Removed)
	// Output: removed: true
}
