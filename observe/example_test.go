package observe_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/lastgood-go/lastgood/builder"
	"github.com/lastgood-go/lastgood/hybrid"
	"github.com/lastgood-go/lastgood/observe"
)

// A hook and the stats both show a failure that the caller never sees.
func Example() {
	ctx := context.Background()
	cache, err := hybrid.New()
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close(ctx)
	stop := cache.Observe(observe.Hooks{
		Call: func(_ context.Context, call observe.Call) {
			fmt.Printf("%s: %s from %s, failure: %v\n", call.Policy, call.Outcome, call.Source, call.Err)
		},
	})
	defer stop()

	prices := builder.New[int](cache, "prices").Fresh(0).StaleIfError(time.Hour).MustBuild()
	fmt.Println(prices.Execute(ctx, "coffee", func(context.Context) (int, error) { return 42, nil }))
	fmt.Println(prices.Execute(ctx, "coffee", func(context.Context) (int, error) { return 0, errors.New("backend is down") }))

	stats := prices.Stats()
	fmt.Printf("%d loads, %d failed, %d hidden\n", stats.Loads, stats.FailedLoads, stats.Calls[observe.Fallback])
	// Output:
	// prices: loaded from backend, failure: <nil>
	// 42 <nil>
	// prices: fallback from local, failure: backend is down
	// 42 <nil>
	// 2 loads, 1 failed, 1 hidden
}
