package chaos

import (
	"context"
	"errors"

	"github.com/lastgood-go/lastgood/hybrid/store"
)

// Loader returns load with the injector's faults. A call that draws a substitute
// returns what substitute does; with nil, it is left alone.
func Loader[T any](in *Injector, load, substitute func(context.Context) (T, error)) func(context.Context) (T, error) {
	return func(ctx context.Context) (none T, _ error) {
		switch replaced, err := in.strike(ctx); {
		case err != nil:
			return none, err
		case replaced && substitute != nil:
			return substitute(ctx)
		}
		return load(ctx)
	}
}

// BatchLoader is [Loader] for the loader of a batch, which counts as one call.
func BatchLoader[T any](in *Injector, load, substitute func(context.Context, []string) (map[string]T, error)) func(context.Context, []string) (map[string]T, error) {
	return func(ctx context.Context, keys []string) (map[string]T, error) {
		bound := func(f func(context.Context, []string) (map[string]T, error)) func(context.Context) (map[string]T, error) {
			if f == nil {
				return nil
			}
			return func(ctx context.Context) (map[string]T, error) { return f(ctx, keys) }
		}
		return Loader(in, bound(load), bound(substitute))(ctx)
	}
}

// Store returns inner with the injector's faults, substitutes apart. Each round
// trip, each subscription and each message counts as one call. A message that
// fails is lost, and ends its subscription, as a broken connection would.
func Store(in *Injector, inner store.Store) store.Store { return &faultyStore{in, inner} }

type faultyStore struct {
	in    *Injector
	inner store.Store
}

func (s *faultyStore) Do(ctx context.Context, ops []store.Op) []store.Reply {
	_, err := s.in.strike(ctx)
	if err == nil {
		return s.inner.Do(ctx, ops)
	}
	replies := make([]store.Reply, len(ops))
	for i := range replies {
		replies[i].Err = err
	}
	return replies
}

func (s *faultyStore) Listen(ctx context.Context, channels []string, ready func(), deliver func([]byte)) error {
	if _, err := s.in.strike(ctx); err != nil {
		return err
	}
	ctx, sever := context.WithCancelCause(ctx)
	defer sever(nil)
	err := s.inner.Listen(ctx, channels, ready, func(message []byte) {
		if _, err := s.in.strike(ctx); err != nil {
			sever(err)
		} else if ctx.Err() == nil {
			deliver(message)
		}
	})
	if cause := context.Cause(ctx); cause != nil && !errors.Is(err, cause) {
		return cause
	}
	return err
}
