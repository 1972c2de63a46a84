// Package hot keeps the most used decoded values within a byte budget that
// several maps share. Reads take no lock; eviction is second-chance (CLOCK).
package hot

import (
	"sync"
	"sync/atomic"

	"github.com/puzpuzpuz/xsync/v4"
)

// bytesPerSighting sizes the record of recent candidates to about the number of
// values that the budget holds.
const bytesPerSighting = 1024

// A Node is the part of a value that the budget manages. Embed it.
type Node struct {
	used       atomic.Bool
	size       int
	prev, next *Node
	key        string
	owner      interface{ forget(key string) }
}

// Use spares the value the next time that eviction comes round.
func (n *Node) Use() {
	if !n.used.Load() {
		n.used.Store(true)
	}
}

func (n *Node) node() *Node { return n }

// A Budget is the memory that its maps share.
type Budget struct {
	mu          sync.Mutex
	ring        Node // ring.next is the next to be considered for eviction
	used, limit int
	sightings   []uint32
}

// NewBudget returns a budget of limit bytes.
func NewBudget(limit int) *Budget {
	b := &Budget{limit: limit, sightings: make([]uint32, max(limit/bytesPerSighting, 1))}
	b.ring.prev, b.ring.next = &b.ring, &b.ring
	return b
}

func (b *Budget) link(n *Node) {
	n.prev, n.next = b.ring.prev, &b.ring
	n.prev.next, b.ring.prev = n, n
	b.used += n.size
}

func (b *Budget) unlink(n *Node) {
	n.prev.next, n.next.prev = n.next, n.prev
	n.prev, n.next = nil, nil
	b.used -= n.size
}

// makeRoom evicts until size more bytes fit, or nothing is left. Second chances
// are limited, or readers could keep the loop going for ever.
func (b *Budget) makeRoom(size int) {
	for chances := 256; b.used > 0 && b.used+size > b.limit; {
		n := b.ring.next
		b.unlink(n)
		if chances > 0 && n.used.Swap(false) {
			chances--
			b.link(n)
			continue
		}
		n.owner.forget(n.key)
	}
}

// sighted notes a candidate, and reports whether it was a candidate lately.
func (b *Budget) sighted(hash uint64) bool {
	slot, mark := &b.sightings[uint32(hash)%uint32(len(b.sightings))], uint32(hash>>32)
	seen := *slot == mark
	*slot = mark
	return seen
}

// A Map holds values of one type.
type Map[V interface{ node() *Node }] struct {
	values *xsync.Map[string, V]
	budget *Budget
}

// NewMap returns an empty map that draws on budget.
func NewMap[V interface{ node() *Node }](budget *Budget) *Map[V] {
	return &Map[V]{values: xsync.NewMap[string, V](), budget: budget}
}

// Get returns the value of key.
func (m *Map[V]) Get(key string) (V, bool) { return m.values.Load(key) }

// Offer replaces the value of key. When the budget is spent, a new key gets in
// only if insist is set or it was offered lately, so that a scan of cold keys
// does not push out the hot ones. A value above the whole budget stays alone.
func (m *Map[V]) Offer(key string, hash uint64, value V, size int, insist bool) {
	b := m.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	old, replaces := m.values.Load(key)
	if replaces {
		b.unlink(old.node())
	} else if !insist && b.used+size > b.limit && (size > b.limit/2 || !b.sighted(hash)) {
		return
	}
	b.makeRoom(size)
	n := value.node()
	n.key, n.size, n.owner = key, size, m
	b.link(n)
	m.values.Store(key, value)
}

// Delete removes the value of key. It must not overlap an Offer of that key.
func (m *Map[V]) Delete(key string) {
	if _, ok := m.values.Load(key); !ok {
		return
	}
	m.budget.mu.Lock()
	defer m.budget.mu.Unlock()
	if old, ok := m.values.LoadAndDelete(key); ok {
		m.budget.unlink(old.node())
	}
}

func (m *Map[V]) forget(key string) { m.values.Delete(key) }
