package aging_test

import (
	"testing"
	"time"

	"github.com/lastgood-go/lastgood/aging"
)

func TestFuncSeesKeyAndValue(t *testing.T) {
	strategy := aging.Func[time.Duration](func(key string, value time.Duration) aging.Lifetime {
		return aging.Lifetime{Fresh: value, StaleIfError: time.Duration(len(key))}
	})
	if got, want := strategy.Lifetime("key", time.Hour), (aging.Lifetime{Fresh: time.Hour, StaleIfError: 3}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestFixedIgnoresKeyAndValue(t *testing.T) {
	want := aging.Lifetime{Fresh: 1, StaleWhileRevalidate: 2, StaleIfError: 3}
	strategy := aging.Fixed[*int](want)
	for key, value := range map[string]*int{"": nil, "key": new(1)} {
		if got := strategy.Lifetime(key, value); got != want {
			t.Errorf("key %q: got %+v, want %+v", key, got, want)
		}
	}
}
