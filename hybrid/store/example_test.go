package store_test

import (
	"context"
	"fmt"
	"time"

	"github.com/lastgood-go/lastgood/hybrid/memstore"
	"github.com/lastgood-go/lastgood/hybrid/store"
)

// Versions stop a slow load from undoing a removal.
func Example() {
	var shared store.Store = memstore.New()
	do := func(op store.Op) store.Reply {
		op.Key, op.TTL = "price", time.Hour
		return shared.Do(context.Background(), []store.Op{op})[0]
	}

	// One node misses and starts to load. Another removes the key meanwhile.
	leased := do(store.Op{Kind: store.Lease, Holder: 1, Lease: time.Second})
	removed := do(store.Op{Kind: store.Remove})

	slow := do(store.Op{Kind: store.Put, Version: leased.Record.Version, Value: []byte("old")})
	fmt.Println("load begun before the removal is kept:", slow.Applied)
	next := do(store.Op{Kind: store.Put, Version: removed.Record.Version, Value: []byte("new")})
	fmt.Println("load begun after the removal is kept:", next.Applied)
	fmt.Printf("stored: %s\n", do(store.Op{Kind: store.Get}).Record.Value)
	// Output:
	// load begun before the removal is kept: false
	// load begun after the removal is kept: true
	// stored: new
}
