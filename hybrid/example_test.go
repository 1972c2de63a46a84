package hybrid_test

import (
	"context"
	"fmt"
	"log"

	"github.com/lastgood-go/lastgood/builder"
	"github.com/lastgood-go/lastgood/hybrid"
	"github.com/lastgood-go/lastgood/hybrid/memstore"
	"github.com/lastgood-go/lastgood/policy"
)

// Two nodes share a store. What one sets the other reads, and what one removes
// the other no longer serves.
func Example() {
	ctx, shared := context.Background(), memstore.New()
	start := func() (*hybrid.Cache, *policy.Policy[string]) {
		cache, err := hybrid.New(hybrid.WithStore(shared), hybrid.WithNamespace("shop"))
		if err != nil {
			log.Fatal(err)
		}
		return cache, builder.New[string](cache, "plans").MustBuild()
	}
	east, eastPlans := start()
	defer east.Close(ctx)
	west, westPlans := start()
	defer west.Close(ctx)

	fmt.Println(eastPlans.Set(ctx, "acme", "pro", policy.Tags("tenant:acme")))
	res, found, _ := westPlans.Get(ctx, "acme")
	fmt.Println(found, res.Value, res.Source)

	fmt.Println(east.RemoveByTag(ctx, "tenant:acme"))
	fmt.Println(west.Sync(ctx)) // the notice takes a moment
	_, found, _ = westPlans.Get(ctx, "acme")
	fmt.Println(found)
	// Output:
	// <nil>
	// true pro store
	// <nil>
	// <nil>
	// false
}
