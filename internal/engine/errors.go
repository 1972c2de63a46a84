package engine

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"github.com/lastgood-go/lastgood/fallback"
	"github.com/lastgood-go/lastgood/internal/report"
	"github.com/lastgood-go/lastgood/internal/tiers"
)

// The errors of package policy, which documents them.
var (
	ErrNotFound     = errors.New("lastgood: not found")
	ErrNotModified  = errors.New("lastgood: not modified")
	ErrBreakerOpen  = errors.New("lastgood: breaker is open")
	ErrBulkheadFull = errors.New("lastgood: too many loads at once")
	ErrCycle        = errors.New("lastgood: loader waits for its own result")
	ErrPanic        = errors.New("lastgood: panic")
	ErrBadResult    = errors.New("lastgood: result matched FallbackOnResult")

	ErrTimeout error = timeoutError{}
)

// ErrNotShared answers a call with an Accept function when the load that it
// joined gave an outcome that is not for it.
var ErrNotShared = errors.New("lastgood: another caller's load cannot answer this call")

var errHalfTime = errors.New("half of the caller's time has gone")

var errNoPrevious = errors.New("lastgood: the loader answered ErrNotModified, but there is no previous value")

// timeoutError passes for the standard library's timeouts too.
type timeoutError struct{}

func (timeoutError) Error() string { return "lastgood: load timed out" }
func (timeoutError) Timeout() bool { return true }
func (timeoutError) Unwrap() error { return context.DeadlineExceeded }

// A mixedError is a failure that holds ErrNotFound or ErrNotModified: a panic, or a
// batch's joined errors. It hides them, or its keys would be cached as absent, or renewed.
type mixedError struct{ err error }

func (e mixedError) Error() string      { return e.err.Error() }
func (e mixedError) As(target any) bool { return errors.As(e.err, target) }
func (e mixedError) Is(target error) bool {
	return !isAnswer(target) && errors.Is(e.err, target)
}

func isAnswer(err error) bool { return errors.Is(err, ErrNotFound) || errors.Is(err, ErrNotModified) }

// only reports whether every leaf of err's tree is answer.
func only(err, answer error) bool {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		return !slices.ContainsFunc(joined.Unwrap(), func(err error) bool { return !only(err, answer) })
	}
	if inner := errors.Unwrap(err); inner != nil {
		return only(inner, answer)
	}
	return errors.Is(err, answer)
}

// withCause returns err, with the backend's last error visible in it.
func withCause(err, last error) error {
	if last == nil || errors.Is(err, last) {
		return err
	}
	return fmt.Errorf("%w (last attempt: %w)", err, last)
}

// panicError must be called by the deferred function that recovered value, while
// the stack is still the panic's. A nil value means runtime.Goexit.
func panicError(value any) error {
	if value == nil {
		value = "runtime.Goexit was called"
	}
	if err, ok := value.(error); ok {
		if isAnswer(err) {
			err = mixedError{err}
		}
		return fmt.Errorf("%w: %w\n\n%s", ErrPanic, err, debug.Stack())
	}
	return fmt.Errorf("%w: %v\n\n%s", ErrPanic, value, debug.Stack())
}

// recoverTo, deferred, turns a panic in the user's code into an error.
func recoverTo(err *error) {
	if value := recover(); value != nil {
		*err = panicError(value)
	}
}

// retryAfter returns how long an error asks to be left alone.
func retryAfter(err error) time.Duration {
	type delayer interface {
		error
		RetryAfter() time.Duration
	}
	if asked, ok := errors.AsType[delayer](err); ok {
		return asked.RetryAfter()
	}
	return 0
}

// ErrorType classifies an error for logs and metrics, and is "" for nil. It never
// reads the error's text, which may quote a key, a value or a credential.
func ErrorType(err error) string {
	switch {
	case err == nil:
		return ""
	case errors.Is(err, ErrPanic):
		return "panic"
	case fallback.Timeout()(err): // before the rest: it also wraps the last attempt's error
		return "timeout"
	case errors.Is(err, ErrBreakerOpen):
		return "breaker_open"
	case errors.Is(err, ErrBulkheadFull):
		return "bulkhead_full"
	case errors.Is(err, ErrBadResult):
		return "bad_result"
	case errors.Is(err, ErrCycle):
		return "cycle"
	case errors.Is(err, ErrNotFound):
		return "not_found"
	case errors.Is(err, tiers.ErrClosed):
		return "closed"
	case errors.Is(err, context.Canceled):
		return "canceled"
	case errors.Is(err, tiers.ErrStore):
		return "store"
	}
	return report.TypeName(err)
}
