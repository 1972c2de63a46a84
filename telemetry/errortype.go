package telemetry

import (
	"context"
	"errors"
	"reflect"

	"github.com/lastgood-go/lastgood/fallback"
	"github.com/lastgood-go/lastgood/hybrid"
	"github.com/lastgood-go/lastgood/policy"
)

// errorType returns the value of error.type, or "" for nil. It never reads the
// error's text, which may quote a key, a value or a credential.
func errorType(err error) string {
	switch {
	case err == nil:
		return ""
	case errors.Is(err, policy.ErrPanic):
		return "panic"
	case fallback.Timeout()(err): // before the rest: it also wraps the last attempt's error
		return "timeout"
	case errors.Is(err, policy.ErrBreakerOpen):
		return "breaker_open"
	case errors.Is(err, policy.ErrBulkheadFull):
		return "bulkhead_full"
	case errors.Is(err, policy.ErrBadResult):
		return "bad_result"
	case errors.Is(err, policy.ErrCycle):
		return "cycle"
	case errors.Is(err, policy.ErrNotFound):
		return "not_found"
	case errors.Is(err, hybrid.ErrClosed):
		return "closed"
	case errors.Is(err, context.Canceled):
		return "canceled"
	case errors.Is(err, hybrid.ErrStore):
		return "store"
	}
	return typeName(err)
}

// typeName names the outermost type in err's tree that says anything. Those of
// packages errors and fmt only carry text and other errors.
func typeName(err error) string {
	if err == nil {
		return other
	}
	t := reflect.TypeOf(err)
	if t.Kind() != reflect.Pointer || t.Elem().PkgPath() != "errors" && t.Elem().PkgPath() != "fmt" {
		return t.String()
	}
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		for _, inner := range joined.Unwrap() {
			if name := typeName(inner); name != other {
				return name
			}
		}
	}
	return typeName(errors.Unwrap(err))
}
