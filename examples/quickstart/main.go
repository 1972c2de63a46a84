// Quickstart keeps answering with the last good price while its backend is down.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/lastgood-go/lastgood/builder"
	"github.com/lastgood-go/lastgood/hybrid"
)

func main() {
	ctx := context.Background()
	cache, err := hybrid.New()
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close(ctx)

	prices := builder.New[int](cache, "prices").
		Fresh(200 * time.Millisecond).
		StaleIfError(time.Hour).
		MustBuild()

	healthy := func(context.Context) (int, error) { return 42, nil }
	down := func(context.Context) (int, error) { return 0, errors.New("backend is down") }
	show := func(load func(context.Context) (int, error)) {
		res, err := prices.ExecuteResult(ctx, "coffee", load)
		fmt.Printf("price=%d from=%s stale=%t cause=%v err=%v\n", res.Value, res.Source, res.Stale, res.Cause, err)
	}

	show(healthy) // loads
	show(down)    // fresh: the backend is not asked
	time.Sleep(200 * time.Millisecond)
	show(down) // stale, and the load fails: the last good value answers
}
