package main

import (
	"math"
	"slices"
	"testing"
)

func TestQuantile(t *testing.T) {
	values := []float64{40, 10, 30, 20}
	for q, want := range map[float64]float64{0: 10, 0.25: 17.5, 0.5: 25, 0.99: 39.7, 1: 40} {
		if got := quantile(values, q); math.Abs(got-want) > 1e-9 {
			t.Errorf("quantile %v is %v, want %v", q, got, want)
		}
	}
	if !slices.Equal(values, []float64{40, 10, 30, 20}) {
		t.Errorf("the rounds were reordered: %v", values)
	}
	if one, none := median([]float64{7}), median(nil); one != 7 || !math.IsNaN(none) {
		t.Errorf("medians of one value and of none are %v and %v", one, none)
	}
}

func TestRatioPairsRounds(t *testing.T) {
	// The ratio of the two medians would be 1.5.
	l := line{ours: series{values: []float64{10, 30, 100}}, peer: series{values: []float64{20, 10, 200}}}
	if got, want := l.spread(), "0.500 (0.500 to 3.00)"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestVerdict(t *testing.T) {
	for _, test := range []struct {
		cost, allocs float64
		allocFree    bool
		want         string
	}{{100, 3, false, "met"}, {100.1, 0, false, "missed"}, {50, 0.001, true, "met"}, {50, 0.5, true, "missed"}} {
		ours := series{values: []float64{test.cost}, allocs: []float64{test.allocs}}
		l := line{ours: ours, peer: single("peer", nanoseconds, 100), target: 1, allocFree: test.allocFree}
		if got := l.verdict(); got != test.want {
			t.Errorf("%+v: got %s", test, got)
		}
	}
}

func TestUnits(t *testing.T) {
	for want, got := range map[string]string{
		"74.0 ns": nanoseconds.format(74), "3.30 µs": nanoseconds.format(3300), "420 ms": nanoseconds.format(42e7),
		"64.0 MiB": bytesUnit.format(64 << 20), "12.5%": percent.format(12.5), "0 B": bytesUnit.format(0),
	} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
