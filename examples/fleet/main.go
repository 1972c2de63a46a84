// Fleet shows invalidations crossing three nodes that share a store. Each node is
// a cache of its own, as it would be in a process of its own.
//
//	go run ./examples/fleet
//	go run ./examples/fleet -redis localhost:6379
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/lastgood-go/lastgood/builder"
	"github.com/lastgood-go/lastgood/hybrid"
	"github.com/lastgood-go/lastgood/hybrid/memstore"
	"github.com/lastgood-go/lastgood/hybrid/redisstore"
	"github.com/lastgood-go/lastgood/policy"
)

func main() {
	addr := flag.String("redis", "", "the `address` of a Redis to share (default: a store in memory)")
	flag.Parse()
	if err := run(os.Stdout, *addr); err != nil {
		log.Fatal(err)
	}
}

type node struct {
	name   string
	cache  *hybrid.Cache
	prices *policy.Policy[string]
}

func run(out io.Writer, redisAddr string) (err error) {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()

	var store hybrid.Store = memstore.New()
	if redisAddr != "" {
		client := redis.NewClient(&redis.Options{Addr: redisAddr, ContextTimeoutEnabled: true})
		defer client.Close()
		if store, err = redisstore.New(client); err != nil {
			return err
		}
	}
	var nodes []node
	for _, name := range []string{"A", "B", "C"} {
		cache, newErr := hybrid.New(hybrid.WithStore(store), hybrid.WithNamespace("fleet-example"), hybrid.WithStoreTimeout(2*time.Second))
		if newErr != nil {
			return newErr
		}
		defer func() { err = errors.Join(err, cache.Close(ctx)) }()
		prices := builder.New[string](cache, "prices").Fresh(time.Hour).StaleIfError(time.Hour).MustBuild()
		nodes = append(nodes, node{name, cache, prices})
	}
	// Sync is here only to keep the story in order. In a service nobody waits: a
	// notice takes about as long as one request to Redis.
	sync := func() error {
		for _, n := range nodes {
			if err := n.cache.Sync(ctx); err != nil {
				return fmt.Errorf("node %s: %w", n.name, err)
			}
		}
		return nil
	}
	if err := sync(); err != nil {
		return err
	}

	a, b, c := nodes[0], nodes[1], nodes[2]
	backend, drinks := &backend{price: "3.00"}, policy.Tags("drinks")
	for _, step := range []struct {
		story string
		do    func() error
	}{
		{"Nobody has the price of coffee. One node loads it for all.", func() error {
			return a.cache.Clear(ctx) // of an earlier run
		}},
		{"Now each has a copy of its own.", func() error { return nil }},
		{`The price rises, and C removes the tag "drinks".`, func() error {
			backend.price = "3.50"
			return c.cache.RemoveByTag(ctx, "drinks")
		}},
		{"The price falls, and B sets it. Nobody loads.", func() error {
			backend.price = "2.75"
			return b.prices.Set(ctx, "coffee", backend.price, drinks)
		}},
		{"The backend goes down, and A expires the tag. The last good price answers.", func() error {
			backend.down = true
			return a.cache.ExpireByTag(ctx, "drinks")
		}},
		{"B removes the key. What is removed is not even a fallback.", func() error {
			return b.prices.Remove(ctx, "coffee")
		}},
	} {
		fmt.Fprintln(out, step.story)
		if err := step.do(); err != nil {
			return err
		}
		for _, n := range nodes {
			if err := sync(); err != nil {
				return err
			}
			fmt.Fprintf(out, "  %s: %s\n", n.name, describe(n.prices.ExecuteResult(ctx, "coffee", backend.load, drinks)))
		}
	}
	return nil
}

// A backend stands for a database. Only one call uses it at a time.
type backend struct {
	price string
	down  bool
}

func (b *backend) load(context.Context) (string, error) {
	if b.down {
		return "", errors.New("the backend is down")
	}
	return b.price, nil
}

func describe(result policy.Result[string], err error) string {
	switch {
	case err != nil:
		return "error: " + err.Error()
	case result.Stale:
		return fmt.Sprintf("%s, stale: %v", result.Value, result.Cause)
	}
	return fmt.Sprintf("%s from %s", result.Value, result.Source)
}
