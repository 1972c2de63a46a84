package chaos_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/lastgood-go/lastgood/builder"
	"github.com/lastgood-go/lastgood/chaos"
	"github.com/lastgood-go/lastgood/hybrid"
)

func Example() {
	ctx := context.Background()
	cache, err := hybrid.New()
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close(ctx)
	prices := builder.New[int](cache, "prices").Fresh(0).StaleIfError(time.Hour).MustBuild()

	faults := chaos.New(1)
	load := chaos.Loader(faults, func(context.Context) (int, error) { return 42, nil }, nil)
	fmt.Println(prices.Execute(ctx, "coffee", load))

	if err := faults.On(chaos.Faults{ErrorRate: 1}); err != nil {
		log.Fatal(err)
	}
	fmt.Println(prices.Execute(ctx, "coffee", load))
	fmt.Println(prices.Execute(ctx, "tea", load))
	// Output:
	// 42 <nil>
	// 42 <nil>
	// 0 chaos: injected failure
}
