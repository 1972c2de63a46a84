package hot

import (
	"fmt"
	"hash/maphash"
	"testing"
)

type item struct{ Node }

func TestMapsShareOneBudgetAndAScanSparesWhatIsUsed(t *testing.T) {
	const size, room = 1024, 100
	budget, seed := NewBudget(room*size), maphash.MakeSeed()
	favourites, others := NewMap[*item](budget), NewMap[*item](budget)
	offer := func(m *Map[*item], key string) { m.Offer(key, maphash.String(seed, key), new(item), size, false) }
	offer(favourites, "favourite")
	for i := range 50 * room {
		offer(others, fmt.Sprint(i))
		if i%2 == 0 {
			offer(others, fmt.Sprint(i))
		}
		favourite, ok := favourites.Get("favourite")
		if !ok || 1+others.values.Size() > room {
			t.Fatalf("step %d: favourite kept = %t, beside %d others", i, ok, others.values.Size())
		}
		favourite.Use()
		if _, ok := others.Get(fmt.Sprint(i)); i > room && ok != (i%2 == 0) {
			t.Fatalf("key %d admitted = %t", i, ok)
		}
	}

	others.Offer("huge", 0, new(item), 2*room*size, true)
	if _, ok := others.Get("huge"); !ok || others.values.Size()+favourites.values.Size() != 1 {
		t.Error("a value above the budget is not kept alone")
	}
	if others.Delete("huge"); budget.used != 0 {
		t.Errorf("an empty budget counts %d bytes", budget.used)
	}
}
