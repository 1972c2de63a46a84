package aging_test

import (
	"fmt"
	"time"

	"github.com/lastgood-go/lastgood/aging"
)

// A token is fresh until a minute before it expires, and a fallback for that
// last minute. One that is about to expire is not stored.
func ExampleFunc() {
	type Token struct{ ExpiresIn time.Duration }

	var strategy aging.Strategy[Token] = aging.Func[Token](func(_ string, token Token) aging.Lifetime {
		if token.ExpiresIn <= time.Minute {
			return aging.Lifetime{}
		}
		return aging.Lifetime{Fresh: token.ExpiresIn - time.Minute, StaleIfError: time.Minute}
	})
	fmt.Printf("%+v\n", strategy.Lifetime("billing", Token{ExpiresIn: time.Hour}))
	fmt.Printf("%+v\n", strategy.Lifetime("billing", Token{ExpiresIn: time.Second}))
	// Output:
	// {Fresh:59m0s StaleWhileRevalidate:0s StaleIfError:1m0s}
	// {Fresh:0s StaleWhileRevalidate:0s StaleIfError:0s}
}

func ExampleFixed() {
	strategy := aging.Fixed[string](aging.Lifetime{Fresh: time.Minute, StaleIfError: time.Hour})
	fmt.Printf("%+v\n", strategy.Lifetime("any key", "any value"))
	// Output:
	// {Fresh:1m0s StaleWhileRevalidate:0s StaleIfError:1h0m0s}
}
