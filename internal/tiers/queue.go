package tiers

import (
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/lastgood-go/lastgood/hybrid/store"
)

const (
	// maxQueuedBytes bounds background writes. Each batch also pays for its
	// goroutine, which bounds those at 4,096.
	maxQueuedBytes = 32 << 20
	batchCost      = 8 << 10
	entryCost      = 512
)

var (
	errQueueFull = errors.New("too many writes are queued")
	errUnclaimed = errors.New("the store did not answer before the load")
)

// A writeQueue accounts for the background writes under way.
type writeQueue struct {
	mu            sync.Mutex
	batches       map[chan struct{}]struct{}
	writes, bytes int
}

// behind runs write on a goroutine of its own, or says why it cannot.
func (c *Cache) behind(writes, payloadBytes int, write func()) error {
	q, bytes, done := &c.remote.writes, batchCost+writes*entryCost+payloadBytes, make(chan struct{})
	if !q.admit(done, writes, bytes) {
		return errQueueFull
	}
	if !c.work.Go(func() {
		defer q.finish(done, writes, bytes)
		write()
	}) {
		q.finish(done, writes, bytes)
		return ErrClosed
	}
	return nil
}

// admit always takes a batch into an empty queue, so that none is too large.
func (q *writeQueue) admit(done chan struct{}, writes, bytes int) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.bytes > 0 && q.bytes+bytes > maxQueuedBytes {
		return false
	}
	if q.batches == nil {
		q.batches = map[chan struct{}]struct{}{}
	}
	q.batches[done] = struct{}{}
	q.writes, q.bytes = q.writes+writes, q.bytes+bytes
	return true
}

func (q *writeQueue) finish(done chan struct{}, writes, bytes int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.batches, done)
	q.writes, q.bytes = q.writes-writes, q.bytes-bytes
	close(done)
}

func (q *writeQueue) count() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.writes
}

// underWay returns a channel for each batch, closed when it ends.
func (q *writeQueue) underWay() []chan struct{} {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.Collect(maps.Keys(q.batches))
}

// chore makes a round trip that no caller waits for. Only Close cuts it short.
func (c *Cache) chore(ops []store.Op) ([]store.Reply, error) {
	return c.remote.pipe.Chores.Do(c.life, c.options.StoreTimeout, ops)
}
