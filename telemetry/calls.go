package telemetry

import (
	"context"
	"errors"

	"go.opentelemetry.io/otel/metric"

	"github.com/lastgood-go/lastgood/observe"
	"github.com/lastgood-go/lastgood/policy"
)

const (
	callsMetric    = "lastgood.calls"
	tagCallsMetric = "lastgood.tag.calls"
	staleAgeMetric = "lastgood.stale.age"
)

// calls records answered calls. It runs on every hit, and must not allocate there.
type calls struct {
	*labeler
	count    metric.Int64Counter
	staleAge metric.Float64Histogram
	series   memo[callKey, *callSeries]

	tags      tagChoice
	tagNames  *roster
	tagCount  metric.Int64Counter
	tagSeries memo[tagKey, []metric.AddOption]
}

type callKey struct {
	policy, operation, errorType string
	outcome                      observe.Outcome
	source                       observe.Source
}

// A callSeries holds options as slices, which a variadic call would allocate.
type callSeries struct {
	count []metric.AddOption
	age   []metric.RecordOption // nil unless the answer is stale
}

type tagKey struct {
	policy, tag string
	outcome     observe.Outcome
}

func newCalls(m *meter, l *labeler, tags tagChoice) *calls {
	c := &calls{
		labeler:  l,
		count:    m.callCounter(callsMetric, "Keys answered, by outcome."),
		staleAge: m.histogram(staleAgeMetric, "s", "Time since a stale answer was loaded.", ageBuckets()),
		tags:     tags,
	}
	c.series = newMemo(c.newSeries)
	if tags.limit > 0 {
		c.tagNames, c.tagSeries = newRoster(tags.limit), newMemo(c.newTagSeries)
		c.tagCount = m.callCounter(tagCallsMetric, "Keys answered, by the tags of the answer.")
	}
	return c
}

func (c *calls) record(ctx context.Context, call observe.Call) {
	key := callKey{policy: call.Policy, operation: c.operations.label(call.Operation), outcome: call.Outcome, source: call.Source}
	if failed(&call) {
		key.errorType = errorType(call.Err)
	}
	series := c.series.get(key)
	c.count.Add(ctx, 1, series.count...)
	if series.age != nil {
		c.staleAge.Record(ctx, call.Age.Seconds(), series.age...)
	}
	if c.tags.limit > 0 {
		c.recordTags(ctx, &call)
	}
}

// failed reports a failure, whether or not the caller saw it. "Not found" is an
// answer, unless the policy treats it as one to fall back from.
func failed(call *observe.Call) bool {
	if call.Err == nil || call.Outcome == observe.NotFound {
		return false
	}
	return call.Outcome != observe.Bypassed || !errors.Is(call.Err, policy.ErrNotFound)
}

func (c *calls) newSeries(key callKey) *callSeries {
	stale := key.outcome == observe.Stale || key.outcome == observe.Fallback
	hit := key.outcome != observe.Failed && (key.source == observe.Local || key.source == observe.Store)
	common := func() labels {
		return c.about(key.policy).text(dimOperation, key.operation).flag(dimFallback, key.outcome == observe.Fallback)
	}
	counted := common().text(dimOutcome, string(key.outcome)).text(dimSource, string(key.source)).
		flag(dimHit, hit).flag(dimFresh, hit && !stale).result(key.errorType)
	series := &callSeries{count: []metric.AddOption{metric.WithAttributeSet(counted.set())}}
	if stale {
		series.age = []metric.RecordOption{metric.WithAttributeSet(common().set())}
	}
	return series
}

// recordTags counts the call once under each label, other included.
func (c *calls) recordTags(ctx context.Context, call *observe.Call) {
	overflowed := false
	for _, tag := range call.Tags {
		if !c.tags.includes(tag) {
			continue
		}
		label := c.tagNames.label(tag)
		if label != other || !overflowed {
			c.tagCount.Add(ctx, 1, c.tagSeries.get(tagKey{call.Policy, label, call.Outcome})...)
		}
		overflowed = overflowed || label == other
	}
}

func (c *calls) newTagSeries(key tagKey) []metric.AddOption {
	return []metric.AddOption{metric.WithAttributeSet(c.about(key.policy).text(dimTag, key.tag).text(dimOutcome, string(key.outcome)).set())}
}
