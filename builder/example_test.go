package builder_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/sony/gobreaker/v2"

	"github.com/lastgood-go/lastgood/builder"
	"github.com/lastgood-go/lastgood/fallback"
	"github.com/lastgood-go/lastgood/hybrid"
	"github.com/lastgood-go/lastgood/hybrid/memstore"
)

func Example() {
	type License struct{ Plan string }
	errUnavailable := errors.New("unavailable")
	ctx := context.Background()
	cache, err := hybrid.New()
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close(ctx)

	licenses, err := builder.New[License](cache, "licenses").
		Fresh(24 * time.Hour).
		StaleWhileRevalidate(time.Hour).
		StaleIfError(6 * 24 * time.Hour).
		FallbackOn(fallback.Is(errUnavailable)).
		Timeout(2 * time.Second).SoftTimeout(200 * time.Millisecond).
		Retry(3).
		Breaker(gobreaker.Settings{}).
		Build()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(licenses.Execute(ctx, "acme", func(context.Context) (License, error) { return License{"pro"}, nil }))
	// Output: {pro} <nil>
}

func ExampleBuilder_Build_mistakes() {
	cache, err := hybrid.New()
	if err != nil {
		log.Fatal(err)
	}
	_, err = builder.New[int](cache, "prices").Fresh(-time.Second).Timeout(time.Second).SoftTimeout(time.Minute).Build()
	fmt.Println(err)
	// Output:
	// lastgood: policy "prices": fresh: must not be negative, got -1s
	// softTimeout: 1m0s is above timeout, which is 1s
}

func ExampleBuilder_Sliding() {
	ctx, now := context.Background(), time.Now()
	cache, err := hybrid.New(hybrid.WithClock(func() time.Time { return now }))
	if err != nil {
		log.Fatal(err)
	}
	sessions := builder.New[string](cache, "sessions").Fresh(20 * time.Minute).Sliding().MaxLifetime(time.Hour).MustBuild()
	if err := sessions.Set(ctx, "token", "alice"); err != nil {
		log.Fatal(err)
	}
	for minutes := 15; minutes <= 60; minutes += 15 {
		now = now.Add(15 * time.Minute)
		_, found, _ := sessions.Get(ctx, "token")
		fmt.Println(minutes, found)
	}
	// Output:
	// 15 true
	// 30 true
	// 45 true
	// 60 false
}

func ExampleBuilder_Migrate() {
	ctx, shared := context.Background(), memstore.New()
	shared.SetPlain("user:7:name", []byte("Ada"), time.Hour) // what the old code wrote
	cache, err := hybrid.New(hybrid.WithStore(shared))
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close(ctx)

	names := builder.New[string](cache, "names").Migrate(
		func(id string) string { return "user:" + id + ":name" },
		func(data []byte) (string, error) { return string(data), nil },
	).MustBuild()
	fmt.Println(names.Execute(ctx, "7", func(context.Context) (string, error) { return "", errors.New("not called") }))
	// Output: Ada <nil>
}
