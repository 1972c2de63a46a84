package memstore_test

import (
	"context"
	"fmt"
	"time"

	"github.com/lastgood-go/lastgood/hybrid/memstore"
	"github.com/lastgood-go/lastgood/hybrid/store"
)

// A test can look at what caches have stored, and lose some of it.
func ExampleStore_Evict() {
	shared := memstore.New()
	shared.Do(context.Background(), []store.Op{
		{Kind: store.Keep, Key: "tenant:42", TTL: time.Hour},
		{Kind: store.Keep, Key: "plan:pro", TTL: time.Hour},
	})
	fmt.Println(shared.Keys())
	shared.Evict("plan:pro")
	fmt.Println(shared.Keys())
	// Output:
	// [plan:pro tenant:42]
	// [tenant:42]
}
