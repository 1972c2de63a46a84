package fallback_test

import (
	"context"
	"fmt"
	"io"

	"github.com/lastgood-go/lastgood/fallback"
)

type APIError struct{ Status int }

func (e *APIError) Error() string { return fmt.Sprint("status ", e.Status) }

func ExampleAs() {
	serverFault := fallback.As(func(e *APIError) bool { return e.Status >= 500 })
	fmt.Println(serverFault(fmt.Errorf("get license: %w", &APIError{Status: 503})))
	fmt.Println(serverFault(&APIError{Status: 403}))
	// Output:
	// true
	// false
}

func ExampleIs() {
	cutOff := fallback.Is(io.EOF, io.ErrUnexpectedEOF)
	fmt.Println(cutOff(fmt.Errorf("read body: %w", io.ErrUnexpectedEOF)))
	// Output: true
}

func ExampleTimeout() {
	timedOut := fallback.Timeout()
	fmt.Println(timedOut(context.DeadlineExceeded), timedOut(context.Canceled))
	// Output: true false
}
