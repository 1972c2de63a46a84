package clone_test

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/lastgood-go/lastgood/internal/clone"
)

type order struct {
	ID, Customer, Email, Status string
	Total                       float64
	Version                     int
	Paid                        bool
	Created                     time.Time
	Items                       []item
}

type item struct {
	SKU, Name string
	Quantity  int
	Price     float64
}

// newOrder returns a value of about 460 bytes of JSON.
func newOrder() *order {
	return &order{
		ID: "order-000123", Customer: "customer-000042", Email: "orders@example.com", Status: "shipped",
		Total: 104.5, Version: 7, Paid: true, Created: time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC),
		Items: []item{
			{"SKU-000001", "Steel kettle", 1, 39.5}, {"SKU-000002", "Paper filters", 2, 4.25},
			{"SKU-000003", "Hand grinder", 1, 44.5}, {"SKU-000004", "Coffee beans", 1, 12},
		},
	}
}

func TestCopyAllocatesOnlyWhatItReturns(t *testing.T) {
	byPointer, byValue, v := clone.For[*order](), clone.For[order](), newOrder()
	if got := testing.AllocsPerRun(100, func() { byPointer.Copy(v) }); got != 2 {
		t.Errorf("a pointer took %v allocations, want 2: the struct and its items", got)
	}
	if got := testing.AllocsPerRun(100, func() { byValue.Copy(*v) }); got != 1 {
		t.Errorf("a struct took %v allocations, want 1: its items", got)
	}
}

func BenchmarkOrder(b *testing.B) {
	plan, v := clone.For[*order](), newOrder()
	encoded, err := json.Marshal(v)
	if err != nil {
		b.Fatal(err)
	}
	var kept *order
	for _, bench := range []struct {
		name string
		run  func()
	}{
		{"Copy", func() { kept, _ = plan.Copy(v) }},
		{"ByHand", func() {
			dst := *v
			dst.Items = append([]item(nil), v.Items...)
			kept = &dst
		}},
		{"DecodeJSON", func() { kept = nil; _ = json.Unmarshal(encoded, &kept) }},
		{"Size", func() { plan.Size(v) }},
	} {
		b.Run(bench.name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				bench.run()
			}
		})
	}
}
