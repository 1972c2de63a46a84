// Outage sends the same steady traffic to an HTTP backend twice, through a policy
// and with none, while the backend goes healthy, slow, dead and healthy again. It
// prints what the callers got, second by second, for twelve seconds.
//
//	go run ./examples/outage
//	go run ./examples/outage -redis localhost:6379
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/sony/gobreaker/v2"

	"github.com/lastgood-go/lastgood/builder"
	"github.com/lastgood-go/lastgood/hybrid"
	"github.com/lastgood-go/lastgood/hybrid/redisstore"
)

const (
	requestsPerSecond = 100
	// timeout is how long either side gives the backend.
	timeout = 800 * time.Millisecond
)

func main() {
	addr := flag.String("redis", "", "the `address` of a Redis to use as the shared tier (default: none)")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, os.Stdout, *addr, requestsPerSecond)
	if stop(); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, out io.Writer, redisAddr string, rate int) (err error) {
	options := []hybrid.Option{hybrid.WithNamespace("outage-example")}
	if redisAddr != "" {
		client := redis.NewClient(&redis.Options{Addr: redisAddr, ContextTimeoutEnabled: true})
		defer client.Close()
		store, err := redisstore.New(client)
		if err != nil {
			return err
		}
		options = append(options, hybrid.WithStore(store))
	}
	cache, err := hybrid.New(options...)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cache.Close(context.WithoutCancel(ctx))) }()

	// The times are short, so that a whole outage fits in a few seconds.
	prices, err := builder.New[int](cache, "prices").
		Fresh(time.Second).Jitter(0.3).
		StaleIfError(time.Minute).                         // the last good price answers for a failure,
		SoftTimeout(50*time.Millisecond).Timeout(timeout). // or for a load that is slow
		Breaker(gobreaker.Settings{Timeout: time.Second}). // a dead backend is left alone
		Pause(200*time.Millisecond, time.Second).
		Build()
	if err != nil {
		return err
	}

	// A service would start without Redis, and link later. A demonstration should
	// rather say that the address is wrong.
	linking, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	if err := cache.Sync(linking); err != nil {
		return fmt.Errorf("no answer from Redis at %s: %w", redisAddr, err)
	}

	shop := startBackend()
	defer shop.Close()
	with := func(ctx context.Context, item string, load loader) (stale bool, err error) {
		result, err := prices.ExecuteResult(ctx, item, load)
		return result.Stale, err
	}
	without := func(ctx context.Context, _ string, load loader) (stale bool, err error) {
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		_, err = load(ctx)
		return false, err
	}

	printed := newTimeline(out, cache, rate)
	for s := range play(ctx, rate, shop, with, without, prices.Stats) {
		printed.add(s)
	}
	printed.finish()
	return nil
}
