package telemetry

import (
	"errors"

	"go.opentelemetry.io/otel/metric"
)

// durationBuckets run from a small value's decoding to a load's default timeout.
func durationBuckets() metric.HistogramOption {
	return metric.WithExplicitBucketBoundaries(
		1e-6, 5e-6, 25e-6, 100e-6, 250e-6, 500e-6, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
}

func sizeBuckets() metric.HistogramOption {
	return metric.WithExplicitBucketBoundaries(64, 256, 1<<10, 4<<10, 16<<10, 64<<10, 256<<10, 1<<20, 4<<20, 16<<20)
}

func ageBuckets() metric.HistogramOption {
	const minute, hour, day = 60, 60 * 60, 24 * 60 * 60
	return metric.WithExplicitBucketBoundaries(1, 5, 15, minute, 5*minute, 15*minute, 30*minute, hour, 3*hour, 6*hour, 12*hour, day, 3*day, 7*day, 30*day)
}

// A meter makes instruments under the names in use, and gathers their errors.
type meter struct {
	metric.Meter
	names       map[string]string
	observables []metric.Observable
	err         error
}

// instrument calls one of m's constructors with the name in use.
func instrument[I, O any](m *meter, construct func(string, ...O) (I, error), name string, options ...O) I {
	made, err := construct(m.names[name], options...)
	m.err = errors.Join(m.err, err)
	return made
}

func (m *meter) histogram(name, unit, description string, buckets metric.HistogramOption) metric.Float64Histogram {
	return instrument[metric.Float64Histogram, metric.Float64HistogramOption](m, m.Float64Histogram, name,
		metric.WithUnit(unit), metric.WithDescription(description), buckets)
}

// observable makes a counter, or an up-down counter for a level. A level is not a
// gauge, of which only one cache's would be kept if two had the same name.
func (m *meter) observable(name, unit, description string, level bool) (made metric.Int64Observable) {
	withUnit, described := metric.WithUnit(unit), metric.WithDescription(description)
	if level {
		made = instrument[metric.Int64ObservableUpDownCounter, metric.Int64ObservableUpDownCounterOption](m, m.Int64ObservableUpDownCounter, name, withUnit, described)
	} else {
		made = instrument[metric.Int64ObservableCounter, metric.Int64ObservableCounterOption](m, m.Int64ObservableCounter, name, withUnit, described)
	}
	m.observables = append(m.observables, made)
	return made
}
