// Package fallback classifies errors. The same matchers choose which failures
// a stale value answers, which are retried and which count against a breaker.
package fallback

import (
	"context"
	"errors"
	"slices"
)

// A Matcher reports whether an error belongs to a class. Any func(error) bool
// is a Matcher. It is never called with nil, and must be safe for concurrent use.
type Matcher func(err error) bool

// Is matches an error that wraps any of targets, as [errors.Is] finds them.
func Is(targets ...error) Matcher {
	targets = slices.Clone(targets)
	return func(err error) bool {
		return slices.ContainsFunc(targets, func(target error) bool { return errors.Is(err, target) })
	}
}

// As matches an error that wraps an E which accept approves. Every E in the
// error's tree is tried. A nil accept approves them all.
func As[E error](accept func(E) bool) Matcher {
	return func(err error) bool {
		return inTree(err, func(err error) bool {
			found, ok := errors.AsType[E](err)
			return ok && (accept == nil || accept(found))
		})
	}
}

// Timeout matches [context.DeadlineExceeded] and any error whose Timeout method
// reports true, such as those of package net.
func Timeout() Matcher {
	type timeoutError interface {
		error
		Timeout() bool
	}
	reportsTimeout := As(timeoutError.Timeout)
	return func(err error) bool { return errors.Is(err, context.DeadlineExceeded) || reportsTimeout(err) }
}

// inTree tries match on err and on everything it wraps. errors.As alone stops
// at the first E, which would hide a second one inside errors.Join.
func inTree(err error, match Matcher) bool {
	if err == nil {
		return false
	}
	if match(err) {
		return true
	}
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		return slices.ContainsFunc(joined.Unwrap(), func(err error) bool { return inTree(err, match) })
	}
	return inTree(errors.Unwrap(err), match)
}
