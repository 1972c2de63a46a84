package httpmw

import (
	"fmt"
	"net/http"
	"time"

	"github.com/lastgood-go/lastgood/internal/httpcache"
	"github.com/lastgood-go/lastgood/internal/httpfield"
	"github.com/lastgood-go/lastgood/policy"
)

// An Option sets up a [Transport]. The zero Option does nothing. The functions that
// options take are called concurrently, and must not change the request or read
// its body.
type Option struct{ apply func(*setup) }

type setup struct {
	mode       httpcache.Mode
	identity   func(*http.Request) string
	key        func(*http.Request) string
	tags       func(*http.Request) []string
	route      func(*http.Request) *policy.Policy[*Response]
	tagHeaders []string
	ignored    []string
	bufferTime time.Duration
	retention  time.Duration
	mistakes   []error
}

func (s *setup) require(ok bool, format string, args ...any) {
	if !ok {
		s.mistakes = append(s.mistakes, fmt.Errorf(format, args...))
	}
}

func (s *setup) addNames(to *[]string, names []string, option string) {
	for _, name := range names {
		s.require(httpfield.IsToken(name), "%s: %q is not a header name", option, name)
		*to = append(*to, http.CanonicalHeaderKey(name))
	}
}

// WithPrivateCache makes the transport the cache of one user, as a browser's is. It
// stores private and authorized responses, and those with Set-Cookie less that
// field, and ignores s-maxage and proxy-revalidate. For several users, add
// [WithIdentity]. The default is a shared cache.
func WithPrivateCache() Option { return Option{func(s *setup) { s.mode.Private = true }} }

// WithAlwaysFallBack lets the policy's StaleIfError apply even to responses marked
// must-revalidate, proxy-revalidate, no-cache or s-maxage, and to requests that ask
// for a fresh one. That departs from RFC 9111. By default those directives hold.
func WithAlwaysFallBack() Option { return Option{func(s *setup) { s.mode.AlwaysFallBack = true }} }

// WithIdentity keeps entries and shared loads apart for each identity, which lets
// responses to requests with Authorization be stored. identify must be trustworthy:
// a hit is not checked by the origin. An empty identity is none, as by default.
//
// Use it also whenever the base transport adds credentials, which cannot be seen
// from here.
func WithIdentity(identify func(*http.Request) string) Option {
	return Option{func(s *setup) {
		s.require(identify != nil, "WithIdentity: the function is nil")
		s.identity = identify
	}}
}

// WithKey names a request's resource by key in place of its path and query, say to
// leave a parameter out. Scheme, host, identity and headers still count. An empty
// key keeps the request out of the cache.
func WithKey(key func(*http.Request) string) Option {
	return Option{func(s *setup) {
		s.require(key != nil, "WithKey: the function is nil")
		s.key = key
	}}
}

// WithIgnoredHeaders adds to the request headers that no response depends on unless
// its Vary says so. By default those are the headers of tracing and request ids.
func WithIgnoredHeaders(names ...string) Option {
	return Option{func(s *setup) { s.addNames(&s.ignored, names, "WithIgnoredHeaders") }}
}

// WithTags tags the response that a request stores. Tags reach the store and hooks
// as they are, so keep credentials out of them. If one is refused, the response is
// not stored. By default an entry has only its [URLTag].
func WithTags(tags func(*http.Request) []string) Option {
	return Option{func(s *setup) {
		s.require(tags != nil, "WithTags: the function is nil")
		s.tags = tags
	}}
}

// WithTagHeaders is like [WithTags] for the words, between spaces or commas, of
// response headers such as Surrogate-Key.
func WithTagHeaders(names ...string) Option {
	return Option{func(s *setup) { s.addNames(&s.tagHeaders, names, "WithTagHeaders") }}
}

// WithRoute chooses a policy, begun with [Policy], for each request. Nil stands for
// the transport's own, which by default serves them all.
func WithRoute(route func(*http.Request) *policy.Policy[*Response]) Option {
	return Option{func(s *setup) {
		s.require(route != nil, "WithRoute: the function is nil")
		s.route = route
	}}
}

// WithBufferTime sets how long a caller with no stale copy waits for a body to end,
// so that it can be stored. A slower one is handed over as a stream. The wait is at
// most half of what is left of the policy's timeout. The default is 500 ms.
func WithBufferTime(d time.Duration) Option {
	return Option{func(s *setup) {
		s.require(d > 0, "WithBufferTime: must be positive, got %v", d)
		s.bufferTime = d
	}}
}

// WithRetention sets how long a response with a validator or a lifetime of its own
// is kept past its last window, to be revalidated or to answer max-stale. The
// default is one hour.
func WithRetention(d time.Duration) Option {
	return Option{func(s *setup) {
		s.require(d >= 0, "WithRetention: must not be negative, got %v", d)
		s.retention = d
	}}
}
