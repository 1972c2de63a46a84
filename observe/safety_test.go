package observe_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lastgood-go/lastgood/builder"
	"github.com/lastgood-go/lastgood/hybrid"
	"github.com/lastgood-go/lastgood/observe"
	"github.com/lastgood-go/lastgood/policy"
)

// secret is in every value and every error that the tour makes.
const secret = "hunter2"

var errCodec = errors.New("cannot encode")

type brokenCodec struct{}

func (brokenCodec) Name() string { return "broken" }
func (brokenCodec) Decode(data []byte) (string, error) {
	return "", fmt.Errorf("%w %q", errCodec, data)
}
func (brokenCodec) Append(_ []byte, value string) ([]byte, error) {
	return nil, fmt.Errorf("%w %q", errCodec, value)
}

// tour goes down a path for every outcome, step and event, and returns what its
// calls answered.
func tour(t *testing.T, n node) (answers []string) {
	ctx, large := t.Context(), strings.Repeat(secret, 500)
	p := users(n.Cache).Breaker(touchy()).MustBuild()
	remote := builder.New[string](n.Cache, "remote").NoLocal().Sliding().MustBuild()
	note := func(err error) {
		synctest.Wait()
		answers = append(answers, fmt.Sprint("failed: ", err != nil))
	}
	call := func(p *policy.Policy[string], key string, load loader) {
		res, err := p.ExecuteResult(ctx, key, load, policy.Tags("team"))
		answers = append(answers, fmt.Sprintf("%s: %.10q from %s, stale: %t", key, res.Value, res.Source, res.Stale))
		note(err)
	}
	down := fail(errors.New("refused the password " + secret))

	call(p, "a", answer(secret))
	call(p, "a", down)
	pass(90 * time.Second)
	call(p, "a", answer(secret+"!"))
	call(p, "absent", fail(policy.ErrNotFound))
	pass(5 * time.Minute)
	call(p, "a", down)
	call(p, "rejected", answer(secret))
	pass(2 * time.Minute)
	call(p, "huge", answer(strings.Repeat(secret, 1<<18)))
	call(builder.New[string](n.Cache, "off").Enabled(false).MustBuild(), "a", answer(secret))
	call(builder.New[string](n.Cache, "broken").Codec(brokenCodec{}).MustBuild(), "a", answer(secret))
	call(remote, "panics", func(context.Context) (string, error) { panic(secret) })

	note(remote.Set(ctx, "a", large))
	pass(time.Minute)
	call(remote, "a", down)
	n.damage(t, secret)
	call(remote, "a", answer(large))
	values, err := remote.ExecuteMany(ctx, []string{"a", "b"}, func(context.Context, []string) (map[string]string, error) {
		return map[string]string{"b": secret}, nil
	})
	answers = append(answers, fmt.Sprint(len(values)))
	note(err)
	note(p.Expire(ctx, "a"))
	note(n.RemoveByTag(ctx, "team"))

	call(p, "dropped", n.duringLoad(secret))
	note(p.Remove(ctx, "a"))
	tripStoreBreaker(t, p)
	pass(time.Minute)
	call(p, "cut off", answer(secret))
	n.faults.Off()
	pass(time.Minute)
	note(n.Sync(ctx))
	call(p, "linked", answer(secret))
	note(n.Close(ctx))
	return answers
}

// everywhere runs act in every hook, and returns a check that the tour reached them all.
func everywhere(t *testing.T, cache *hybrid.Cache, act func(ctx context.Context, where string)) (check func()) {
	var reached sync.Map
	at := func(ctx context.Context, where string) {
		reached.Store(where, true)
		act(ctx, where)
	}
	cache.Observe(observe.Hooks{
		Call:  func(ctx context.Context, call observe.Call) { at(ctx, "call "+string(call.Outcome)) },
		Event: func(event observe.Event) { at(context.Background(), "event "+string(event.Kind)) },
		Step: func(ctx context.Context, step observe.Step) (context.Context, func(observe.StepEnd)) {
			at(ctx, "begin "+string(step.Kind))
			return nil, nil
		},
	})
	cache.Observe(observe.Hooks{Step: func(ctx context.Context, step observe.Step) (context.Context, func(observe.StepEnd)) {
		return nil, func(observe.StepEnd) { at(ctx, "end "+string(step.Kind)) }
	}})
	const steps = "refresh load store.get store.lease store.set store.remove serialize deserialize compress decompress"
	return func() {
		for hook, kinds := range map[string]string{
			"call":  "hit stale fallback loaded not_found failed bypassed",
			"event": "breaker_changed store_breaker_changed link_changed write_dropped value_refused entry_unreadable",
			"begin": steps, "end": steps,
		} {
			for kind := range strings.FieldsSeq(kinds) {
				if _, ok := reached.Load(hook + " " + kind); !ok {
					t.Errorf("the tour never reached %s %s", hook, kind)
				}
			}
		}
	}
}

func undisturbed(t *testing.T) (answers []string) {
	synctest.Test(t, func(t *testing.T) { answers = tour(t, newNode(t)) })
	return answers
}

func TestPanickingHooksHarmNoCall(t *testing.T) {
	want := undisturbed(t)
	synctest.Test(t, func(t *testing.T) {
		n := newNode(t)
		defer everywhere(t, n.Cache, func(context.Context, string) { panic("a bad hook") })()
		later := keepDiary(n.Cache)
		equal(t, "answers", tour(t, n), want)
		if len(later.takeCalls()) == 0 || len(later.stepsOf(observe.Load)) == 0 || len(later.eventsOf(observe.LinkChanged)) == 0 {
			t.Error("a panic kept later hooks from running")
		}
	})
}

// A hook that ran under a lock would deadlock here.
func TestHooksMayCallBack(t *testing.T) {
	type nested struct{}
	callBack := func(t *testing.T, act func(ctx context.Context, n node, byName map[string]*policy.Policy[string])) (answers []string, reached func()) {
		n := newNode(t)
		byName := map[string]*policy.Policy[string]{}
		for _, name := range []string{"users", "remote", "aside"} {
			byName[name] = builder.New[string](n.Cache, name).MustBuild()
		}
		reached = everywhere(t, n.Cache, func(ctx context.Context, where string) {
			// An event has no context to show that a hook caused it, and these would cause themselves.
			if ctx.Value(nested{}) == nil && where != "event entry_unreadable" && where != "event write_dropped" {
				act(context.WithValue(ctx, nested{}, true), n, byName)
			}
			n.Stats()
			n.Observe(observe.Hooks{})()
		})
		return tour(t, n), reached
	}

	want := undisturbed(t)
	t.Run("on other keys", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			got, reached := callBack(t, func(ctx context.Context, n node, byName map[string]*policy.Policy[string]) {
				if value, err := byName["aside"].Execute(ctx, "z", answer("v")); value != "v" && !errors.Is(err, hybrid.ErrClosed) && ctx.Err() == nil {
					t.Errorf("from a hook: got %q, %v", value, err)
				}
				run(builder.New[int](n.Cache, "built in a hook").Build())
				_ = byName["aside"].Remove(ctx, "z") // fails while the store is down
			})
			reached()
			equal(t, "answers", got, want)
		})
	})
	t.Run("on the same key", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			got, _ := callBack(t, func(ctx context.Context, _ node, byName map[string]*policy.Policy[string]) {
				for _, p := range byName {
					_, _, _ = p.Get(ctx, "a")
					_ = p.Set(ctx, "a", "from a hook")
					_ = p.Remove(ctx, "a")
				}
			})
			equal(t, "calls answered", len(got), len(want))
		})
	})
}
