package kvstore

import (
	"context"
	"sync"
)

// turns lets the ops on one key go one at a time. It holds only keys in use.
type turns struct {
	mu   sync.Mutex
	busy map[string]*turn
}

type turn struct {
	slot  chan struct{}
	users int // running or waiting
}

// take waits for the key's turn, or for ctx to end.
func (t *turns) take(ctx context.Context, key string) (done func(), err error) {
	t.mu.Lock()
	if t.busy == nil {
		t.busy = map[string]*turn{}
	}
	mine := t.busy[key]
	if mine == nil {
		mine = &turn{slot: make(chan struct{}, 1)}
		t.busy[key] = mine
	}
	mine.users++
	t.mu.Unlock()

	leave := func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if mine.users--; mine.users == 0 {
			delete(t.busy, key)
		}
	}
	select {
	case mine.slot <- struct{}{}:
		return func() { <-mine.slot; leave() }, nil
	case <-ctx.Done():
		leave()
		return nil, ctx.Err()
	}
}
