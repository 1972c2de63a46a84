package telemetry

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"
)

const defaultOperations = 100

// An Option adjusts [Instrument]. The zero Option does nothing.
type Option struct{ apply func(*setup) }

type setup struct {
	meters              metric.MeterProvider
	tracers             trace.TracerProvider
	cacheName           string
	metrics, dimensions map[string]string
	operations          int
	tags                tagChoice
	mistakes            []error
}

// A tagChoice says which tags are counted. The zero tagChoice counts none.
type tagChoice struct {
	limit    int
	prefixes []string
}

func (c *tagChoice) includes(tag string) bool {
	return len(c.prefixes) == 0 || slices.ContainsFunc(c.prefixes, func(prefix string) bool { return strings.HasPrefix(tag, prefix) })
}

func (s *setup) require(ok bool, format string, args ...any) {
	if !ok {
		s.mistakes = append(s.mistakes, fmt.Errorf(format, args...))
	}
}

// WithMeterProvider sets where metrics go. The default, and nil, is the global provider.
func WithMeterProvider(provider metric.MeterProvider) Option {
	return Option{func(s *setup) { s.meters = provider }}
}

// WithTracerProvider sets where spans go. The default, and nil, is the global provider.
func WithTracerProvider(provider trace.TracerProvider) Option {
	return Option{func(s *setup) { s.tracers = provider }}
}

// WithCacheName sets the dimension lastgood.cache, which tells the caches of one
// process apart. Caches with the same name are added together. The default, and
// "", is the cache's namespace.
func WithCacheName(name string) Option { return Option{func(s *setup) { s.cacheName = name }} }

// WithRenames gives new names to metrics and to dimensions, keyed by the names that
// they replace. Either map may be nil. For those of a config file, pass
//
//	telemetry.WithRenames(cfg.Renames())
//
// Calls add up, and for one name the last wins. [Instrument] refuses a key that
// names nothing, and two names that differ only in letter case or punctuation.
//
// A metric's name is made valid for OpenTelemetry: a backslash becomes a dot, any
// other character that is not allowed becomes an underscore, and "lastgood." is put
// before a name that does not begin with a letter.
func WithRenames(metrics, dimensions map[string]string) Option {
	return Option{func(s *setup) {
		maps.Copy(s.metrics, metrics)
		maps.Copy(s.dimensions, dimensions)
	}}
}

// WithOperationLimit sets how many operation names are reported: the first ones
// seen, across all policies. The rest are reported as "_OTHER". The default is 100.
func WithOperationLimit(names int) Option {
	return Option{func(s *setup) {
		s.require(names >= 0, "WithOperationLimit: must not be negative, got %d", names)
		s.operations = names
	}}
}

// WithTagMetrics counts calls by the tags of their answers, in lastgood.tag.calls.
// With prefixes, only tags that begin with one of them are counted. The first limit
// tags seen are reported by name, and the rest as "_OTHER". By default no tag is
// reported. Use prefixes to leave out tags that name a person or a key.
func WithTagMetrics(limit int, prefixes ...string) Option {
	return Option{func(s *setup) {
		s.require(limit > 0, "WithTagMetrics: the limit must be positive, got %d", limit)
		s.tags = tagChoice{limit, slices.Clone(prefixes)}
	}}
}
