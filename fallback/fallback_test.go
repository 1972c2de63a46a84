package fallback_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"testing"

	"github.com/lastgood-go/lastgood/fallback"
)

// disguised becomes an APIError through its As method.
type disguised struct{ status int }

func (disguised) Error() string { return "disguised" }

func (d disguised) As(target any) bool {
	api, ok := target.(**APIError)
	if ok {
		*api = &APIError{d.status}
	}
	return ok
}

func TestMatchers(t *testing.T) {
	wrap := func(err error) error { return fmt.Errorf("load: %w", err) }
	serverFault := fallback.As(func(e *APIError) bool { return e.Status >= 500 })
	timeout := fallback.Timeout()
	for name, test := range map[string]struct {
		match fallback.Matcher
		err   error
		want  bool
	}{
		"Is wrapped":         {fallback.Is(os.ErrClosed, io.EOF), wrap(io.EOF), true},
		"Is joined":          {fallback.Is(io.EOF), errors.Join(os.ErrClosed, io.EOF), true},
		"Is same text":       {fallback.Is(io.EOF), errors.New("EOF"), false},
		"Is nothing":         {fallback.Is(), io.EOF, false},
		"Is nil":             {fallback.Is(nil), io.EOF, false},
		"As approved":        {serverFault, wrap(&APIError{503}), true},
		"As declined":        {serverFault, wrap(&APIError{404}), false},
		"As another type":    {serverFault, io.EOF, false},
		"As second of two":   {serverFault, wrap(errors.Join(&APIError{404}, wrap(&APIError{503}))), true},
		"As by method":       {serverFault, wrap(disguised{503}), true},
		"As with nil accept": {fallback.As[*APIError](nil), &APIError{404}, true},
		"Timeout context":    {timeout, wrap(context.DeadlineExceeded), true},
		"Timeout socket":     {timeout, &net.OpError{Op: "read", Err: os.ErrDeadlineExceeded}, true},
		// A url.Error asks only its direct cause, so its own Timeout says false.
		"Timeout masked":    {timeout, &url.Error{Err: wrap(os.ErrDeadlineExceeded)}, true},
		"Timeout denied":    {timeout, &net.DNSError{IsNotFound: true}, false},
		"Timeout cancelled": {timeout, context.Canceled, false},
	} {
		if got := test.match(test.err); got != test.want {
			t.Errorf("%s: got %v, want %v", name, got, test.want)
		}
	}
}

func TestIsKeepsItsOwnTargets(t *testing.T) {
	targets := []error{io.EOF}
	match := fallback.Is(targets...)
	targets[0] = os.ErrClosed
	if !match(io.EOF) || match(os.ErrClosed) {
		t.Error("the matcher followed a change to the caller's slice")
	}
}
