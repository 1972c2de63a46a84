// Package aging says how long a cached value may be used.
//
// Most policies set fixed windows on the builder and never import this package.
// A [Strategy] is for lifetimes that depend on the key or the value, such as a
// token that carries its own expiry.
package aging

import "time"

// A Lifetime is the three windows of a value's life. Both stale windows start
// when freshness ends, as in RFC 5861. A negative window counts as zero, and
// the zero Lifetime means "do not store this value".
type Lifetime struct {
	// Fresh is how long the value is served without asking the backend.
	Fresh time.Duration
	// StaleWhileRevalidate is how long the stale value is served at once while
	// it is refreshed in the background.
	StaleWhileRevalidate time.Duration
	// StaleIfError is how long the stale value stands in for a failed load.
	StaleIfError time.Duration
}

// A Strategy chooses the lifetime of each value when it is loaded or set. It
// must be safe for concurrent use, and must not keep or change the value.
type Strategy[T any] interface {
	// Lifetime returns the windows for value, stored under key.
	Lifetime(key string, value T) Lifetime
}

// Func adapts a function to a [Strategy].
type Func[T any] func(key string, value T) Lifetime

// Lifetime returns f(key, value).
func (f Func[T]) Lifetime(key string, value T) Lifetime { return f(key, value) }

// Fixed returns a strategy that gives every value the same lifetime.
func Fixed[T any](lifetime Lifetime) Strategy[T] {
	return Func[T](func(string, T) Lifetime { return lifetime })
}
