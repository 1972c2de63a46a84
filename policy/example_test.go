package policy_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/lastgood-go/lastgood/aging"
	"github.com/lastgood-go/lastgood/builder"
	"github.com/lastgood-go/lastgood/hybrid"
	"github.com/lastgood-go/lastgood/policy"
)

func newCache() *hybrid.Cache {
	cache, err := hybrid.New()
	if err != nil {
		log.Fatal(err)
	}
	return cache
}

// With no fresh time, the backend is always asked, and its last answer stands in
// when it fails.
func ExamplePolicy_ExecuteResult() {
	ctx := context.Background()
	rates := builder.New[float64](newCache(), "rates").Fresh(0).StaleIfError(time.Hour).MustBuild()
	for _, outage := range []error{nil, errors.New("connection refused")} {
		res, err := rates.ExecuteResult(ctx, "EUR", func(context.Context) (float64, error) { return 1.08, outage })
		fmt.Println(res.Value, res.Source, res.Stale, res.Cause, err)
	}
	// Output:
	// 1.08 backend false <nil> <nil>
	// 1.08 local true connection refused <nil>
}

func ExamplePolicy_ExecuteMany() {
	ctx := context.Background()
	lengths := builder.New[int](newCache(), "lengths").MustBuild()
	load := func(ctx context.Context, missing []string) (map[string]int, error) {
		fmt.Println("loading", missing)
		found := map[string]int{}
		for _, word := range missing {
			policy.AddTags(policy.ForKey(ctx, word), "initial:"+word[:1])
			found[word] = len(word)
		}
		return found, nil
	}
	fmt.Println(lengths.ExecuteMany(ctx, []string{"fig", "plum"}, load))
	fmt.Println(lengths.ExecuteMany(ctx, []string{"plum", "apple", "apple"}, load))
	// Output:
	// loading [fig plum]
	// map[fig:3 plum:4] <nil>
	// loading [apple]
	// map[apple:5 plum:4] <nil>
}

func ExampleExecuteWith() {
	squares := builder.New[int](newCache(), "squares").MustBuild()
	square := func(_ context.Context, n int) (int, error) { return n * n, nil }
	fmt.Println(policy.ExecuteWith(context.Background(), squares, "12", 12, square))
	// Output: 144 <nil>
}

func ExampleSetLifetime() {
	ctx := context.Background()
	tokens := builder.New[string](newCache(), "tokens").MustBuild()
	for _, expiresIn := range []time.Duration{0, time.Hour, time.Minute} {
		fmt.Println(tokens.Execute(ctx, "api", func(ctx context.Context) (string, error) {
			policy.SetLifetime(ctx, aging.Lifetime{Fresh: expiresIn}) // zero: do not store it
			return fmt.Sprint("good for ", expiresIn), nil
		}))
	}
	// Output:
	// good for 0s <nil>
	// good for 1h0m0s <nil>
	// good for 1h0m0s <nil>
}

func ExamplePrevious() {
	type Page struct{ ETag, Body string }
	ctx := context.Background()
	pages := builder.New[Page](newCache(), "pages").Fresh(0).StaleIfError(time.Hour).MustBuild()
	load := func(ctx context.Context) (Page, error) {
		if previous, ok := policy.Previous[Page](ctx); ok && previous.ETag == "v1" {
			fmt.Println("304")
			return Page{}, policy.ErrNotModified
		}
		fmt.Println("200")
		return Page{ETag: "v1", Body: "hello"}, nil
	}
	fmt.Println(pages.Execute(ctx, "/", load))
	fmt.Println(pages.Execute(ctx, "/", load))
	// Output:
	// 200
	// {v1 hello} <nil>
	// 304
	// {v1 hello} <nil>
}

func Example_absence() {
	ctx := context.Background()
	users := builder.New[string](newCache(), "users").NotFoundLifetime(time.Minute).MustBuild()
	for range 2 {
		_, err := users.Execute(ctx, "nobody", func(context.Context) (string, error) {
			fmt.Println("asking the database")
			return "", policy.ErrNotFound
		})
		fmt.Println(errors.Is(err, policy.ErrNotFound))
	}
	// Output:
	// asking the database
	// true
	// true
}
