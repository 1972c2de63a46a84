package memstore

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/lastgood-go/lastgood/hybrid/store"
)

// queueLength is how many messages a listener may fall behind.
const queueLength = 4096

type listener struct {
	channels []string
	queue    chan []byte
	overflow chan struct{} // closed when a message did not fit
}

// Listen implements [store.Store]. A listener that falls 4,096 messages behind
// loses the next, and Listen then returns an error.
func (s *Store) Listen(ctx context.Context, channels []string, ready func(), deliver func(message []byte)) error {
	if err := ctx.Err(); err != nil {
		return fmt.Errorf("memstore: %w", err)
	}
	l := &listener{channels: slices.Clone(channels), queue: make(chan []byte, queueLength), overflow: make(chan struct{})}
	s.mu.Lock()
	s.listeners[l] = struct{}{}
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.listeners, l)
	}()

	ready()
	for {
		// A reason to stop comes before any message that is queued.
		select {
		case <-l.overflow:
			return fmt.Errorf("memstore: listener fell more than %d messages behind", queueLength)
		default:
		}
		if err := ctx.Err(); err != nil {
			return fmt.Errorf("memstore: %w", err)
		}
		select {
		case message := <-l.queue:
			deliver(message)
		case <-l.overflow:
		case <-ctx.Done():
		}
	}
}

// publish queues the op's notice. The caller holds s.mu, which makes that atomic
// with the change and gives all listeners one order.
func (s *Store) publish(op *store.Op) {
	if len(op.Notice) == 0 {
		return
	}
	for l := range s.listeners {
		if !slices.Contains(l.channels, op.Channel) {
			continue
		}
		select {
		case l.queue <- bytes.Clone(op.Notice):
		default:
			close(l.overflow)
			delete(s.listeners, l)
		}
	}
}
