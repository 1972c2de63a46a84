package lastgood_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/lastgood-go/lastgood/builder"
	"github.com/lastgood-go/lastgood/hybrid"
)

// The last good value answers while the backend is down, until it is removed.
func Example() {
	ctx := context.Background()
	cache, err := hybrid.New()
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close(ctx)
	plans := builder.New[string](cache, "plans").Fresh(0).StaleIfError(time.Hour).MustBuild()

	up := func(context.Context) (string, error) { return "pro", nil }
	down := func(context.Context) (string, error) { return "none", errors.New("the backend is down") }
	fmt.Println(plans.Execute(ctx, "acme", up))
	fmt.Println(plans.Execute(ctx, "acme", down))

	if err := plans.Remove(ctx, "acme"); err != nil {
		log.Fatal(err)
	}
	_, err = plans.Execute(ctx, "acme", down)
	fmt.Println(err)
	// Output:
	// pro <nil>
	// pro <nil>
	// the backend is down
}
