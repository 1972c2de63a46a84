package telemetry

import (
	"strings"
	"sync"
	"sync/atomic"

	"github.com/puzpuzpuz/xsync/v4"
	"go.opentelemetry.io/otel/attribute"
)

// other stands for every value that has no label of its own, as it does in
// OpenTelemetry's conventions.
const other = "_OTHER"

// A labeler makes the attributes of one cache, under the names in use.
type labeler struct {
	names      map[string]string
	cache      string
	operations *roster
}

// labels is a list of attributes being built.
type labels struct {
	names map[string]string
	list  []attribute.KeyValue
}

// about begins the labels of anything that concerns the cache, or a policy of it.
func (l *labeler) about(policy string) labels {
	return labels{names: l.names}.text(dimCache, l.cache).text(dimPolicy, policy)
}

// text adds a dimension, unless value is empty. One byte of invalid UTF-8 would
// make an exporter refuse the whole batch.
func (l labels) text(dimension, value string) labels {
	if value != "" {
		l.list = append(l.list, attribute.String(l.names[dimension], strings.ToValidUTF8(value, "\uFFFD")))
	}
	return l
}

func (l labels) flag(dimension string, value bool) labels {
	l.list = append(l.list, attribute.Bool(l.names[dimension], value))
	return l
}

// result adds how the work went, given the class of its error.
func (l labels) result(errorType string) labels {
	return l.flag(dimSuccess, errorType == "").text(dimErrorType, errorType)
}

// set sorts the list in place, so l must not be added to afterwards.
func (l labels) set() attribute.Set { return attribute.NewSet(l.list...) }

// A roster admits the first so many of a user's names as labels, for good.
type roster struct {
	admitted *xsync.Map[string, string]
	mu       sync.Mutex   // held to admit
	room     atomic.Int64 // lowered only once the name can be found
}

func newRoster(limit int) *roster {
	r := &roster{admitted: xsync.NewMap[string, string]()}
	r.room.Store(int64(limit))
	return r
}

// label returns name if it is admitted or empty, and otherwise other.
func (r *roster) label(name string) string {
	if name == "" {
		return ""
	}
	// Read first: the last place may go to this very name between the two looks.
	full := r.room.Load() == 0
	if label, ok := r.admitted.Load(name); ok {
		return label
	} else if full {
		return other
	}
	return r.admit(name)
}

func (r *roster) admit(name string) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	if label, ok := r.admitted.Load(name); ok {
		return label
	} else if r.room.Load() == 0 {
		return other
	}
	name = strings.Clone(name) // it may be part of a large request
	r.admitted.Store(name, name)
	r.room.Add(-1)
	return name
}

// A memo keeps what is made for each key, because sorting and hashing a set of
// attributes costs more than the rest of a hit. Keys must be bounded in number.
type memo[K comparable, V any] struct {
	made *xsync.Map[K, V]
	make func(K) V
}

func newMemo[K comparable, V any](build func(K) V) memo[K, V] {
	return memo[K, V]{xsync.NewMap[K, V](), build}
}

func (m memo[K, V]) get(key K) V {
	value, ok := m.made.Load(key)
	if !ok {
		value, _ = m.made.LoadOrStore(key, m.make(key))
	}
	return value
}
