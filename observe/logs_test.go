package observe_test

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/lastgood-go/lastgood/builder"
	"github.com/lastgood-go/lastgood/hybrid"
)

func loggedNode(t *testing.T) (node, *observer.ObservedLogs) {
	core, logs := observer.New(zap.DebugLevel)
	return newNode(t, hybrid.WithLogger(zap.New(core))), logs
}

func TestLogsNeverHoldValues(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, logs := loggedNode(t)
		defer everywhere(t, n.Cache, func(context.Context, string) { panic(secret) })()
		tour(t, n)
		for _, entry := range logs.All() {
			if line := fmt.Sprint(entry.Message, entry.ContextMap()); strings.Contains(line, secret) {
				t.Errorf("logged a value: %.300s", line)
			}
		}
		for _, message := range []string{
			"a load failed", "a load panicked", "hook panicked", "a value cannot be cached", "breaker opened", "breaker closed",
			"unreadable entry", "a background write", "cut off", "the store is failing", "the store answers again", "linked",
		} {
			if logs.FilterMessageSnippet(message).Len() == 0 {
				t.Errorf("nothing was logged about %q", message)
			}
		}
	})
}

func TestOutageDoesNotFloodTheLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, logs := loggedNode(t)
		p, quiet := users(n.Cache).MustBuild(), builder.New[string](n.Cache, "quiet").MustBuild()
		n.breakStore(t)
		const calls = 3001 // over 30 seconds
		for i := range calls {
			run(p.Execute(t.Context(), strconv.Itoa(i), fail(fmt.Errorf("failure %d", i))))
			_ = p.Remove(t.Context(), strconv.Itoa(i))
			pass(10 * time.Millisecond)
		}
		run(quiet.Execute(t.Context(), "a", fail(errDown)))

		last := map[string]time.Time{}
		for _, entry := range logs.All() {
			topic := fmt.Sprint(entry.Message, entry.ContextMap()["policy"])
			if gap := entry.Time.Sub(last[topic]); gap < 10*time.Second {
				t.Fatalf("%q was repeated after %v", topic, gap)
			}
			last[topic] = entry.Time
		}
		failures := logs.FilterMessage("a load failed")
		accounted := 0
		for _, entry := range failures.FilterField(zap.String("policy", "users")).All() {
			suppressed, _ := entry.ContextMap()["suppressed"].(int64)
			accounted += 1 + int(suppressed)
		}
		equal(t, "failures logged or counted", accounted, calls)
		equal(t, "lines about the other policy", failures.FilterField(zap.String("policy", "quiet")).Len(), 1)
		if logs.Len() > 20 {
			t.Errorf("%d lines for one outage", logs.Len())
		}
	})
}

func TestHealthyCallsLogNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, logs := loggedNode(t)
		p := users(n.Cache).MustBuild()
		logs.TakeAll()
		for range 10 {
			run(p.Execute(t.Context(), "a", answer("v")))
			pass(40 * time.Second)
		}
		equal(t, "lines", logs.Len(), 0)
	})
}
