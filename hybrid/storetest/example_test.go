package storetest_test

import (
	"testing"

	"github.com/lastgood-go/lastgood/hybrid/memstore"
	"github.com/lastgood-go/lastgood/hybrid/storetest"
)

func ExampleRun() {
	// Declare this as TestConformance, with your store in place of memstore's.
	_ = func(t *testing.T) {
		storetest.Run(t, memstore.New(), storetest.Options{})
	}
}
