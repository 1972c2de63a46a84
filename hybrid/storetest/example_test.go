package storetest_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/lastgood-go/lastgood/hybrid/memstore"
	"github.com/lastgood-go/lastgood/hybrid/store"
	"github.com/lastgood-go/lastgood/hybrid/storetest"
)

func ExampleRun() {
	// Declare this as TestConformance, with your store in place of memstore's.
	_ = func(t *testing.T) {
		storetest.Run(t, memstore.New(), storetest.Options{})
	}
}

// deaf is a store that cannot subscribe.
type deaf struct{ store.Store }

func (deaf) Listen(context.Context, []string, func(), func([]byte)) error {
	return errors.ErrUnsupported
}

func ExampleCheck() {
	fmt.Println(storetest.Check(memstore.New(), storetest.Options{}))

	err := storetest.Check(deaf{memstore.New()}, storetest.Options{})
	fmt.Println("the deaf store fails:", err != nil)
	// Output:
	// <nil>
	// the deaf store fails: true
}
