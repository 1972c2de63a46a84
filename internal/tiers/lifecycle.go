package tiers

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/lastgood-go/lastgood/internal/clock"
	"github.com/lastgood-go/lastgood/observe"
)

const (
	// exitGrace is how long Close waits for goroutines that it has told to stop.
	// Only one stuck inside the user's code or store client takes longer.
	exitGrace = time.Second
	syncRetry = 20 * time.Millisecond
)

// Sync waits until the store is linked, failed invalidations are replayed, and
// the writes queued before the call have ended.
func (c *Cache) Sync(ctx context.Context) error {
	r := c.remote
	if c.Closed() {
		return ErrClosed
	} else if r == nil {
		return nil
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(c.life, func() { cancel(ErrClosed) })()

	writes := r.writes.underWay()
	for r.changed.Until(ctx, r.healthy) && awaitAll(ctx, writes) {
		// The link may have died a moment ago. An echo also brings in every notice
		// published before the call.
		if r.linkState() == observe.LinkForbidden || r.link.Echo(ctx, c.options.StoreTimeout) == nil && r.healthy() {
			return nil
		}
		if !clock.Sleep(ctx, syncRetry) {
			break
		}
	}
	if c.Closed() {
		return ErrClosed
	}
	return fmt.Errorf("%w: link %s, %d writes and %d invalidations queued: %w",
		ErrStore, r.linkState(), r.writes.count(), r.debts.Failed(), ctx.Err())
}

func (r *remote) healthy() bool {
	return r.linkState() != observe.LinkDown && !r.pipe.Open() && r.debts.Failed() == 0
}

func awaitAll(ctx context.Context, all []chan struct{}) bool {
	for _, done := range all {
		select {
		case <-done:
		case <-ctx.Done():
			return false
		}
	}
	return true
}

// Close refuses new calls, drains until ctx ends, stops every goroutine, and
// reports what it had to drop.
func (c *Cache) Close(ctx context.Context) error {
	if c.closed.Swap(true) {
		select {
		case <-c.life.Done():
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	var droppedBefore uint64
	if c.remote != nil {
		droppedBefore = c.remote.dropped.Load()
	}
	var errs []error
	if running := c.work.Stop(ctx); running > 0 {
		errs = append(errs, fmt.Errorf("lastgood: closed with %d loads or writes unfinished: %w", running, ctx.Err()))
	}
	if c.remote != nil {
		c.drainDebts(ctx)
	}

	c.end(ErrClosed)
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), exitGrace)
	defer cancel()
	c.work.Stop(grace)
	c.loaders.Stop(grace)
	defer c.reporter.Close(grace)
	if r := c.remote; r != nil {
		r.crew.Stop(grace)
		if writes, owed := r.dropped.Load()-droppedBefore, r.debts.Failed(); writes > 0 || owed > 0 {
			errs = append(errs, fmt.Errorf("%w: closed with %d writes dropped and %d invalidations not replayed", ErrStore, writes, owed))
		}
	}
	return errors.Join(errs...)
}

// drainDebts replays until ctx's deadline. Without one it tries once, so that a
// dead store cannot keep a process from stopping.
func (c *Cache) drainDebts(ctx context.Context) {
	r := c.remote
	if _, bounded := ctx.Deadline(); !c.replayAll(ctx, r.pipe.Chores.Insist) && bounded {
		r.changed.Until(ctx, func() bool { return r.debts.Failed() == 0 })
	}
}
