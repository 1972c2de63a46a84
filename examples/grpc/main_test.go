package main

import (
	"strings"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestRun(t *testing.T) {
	const want = `unknown service    NotFound    not_found from backend
asked again        NotFound    not_found from local
after a write      SERVING     loaded from backend
asked again        SERVING     hit from local
server is down     SERVING     fallback from local, stale because of Unavailable
never asked before Unavailable failed from backend
`
	var out strings.Builder
	if err := run(t.Context(), &out); err != nil || out.String() != want {
		t.Fatalf("got the error %v and\n%s\nwant\n%s", err, &out, want)
	}
}
