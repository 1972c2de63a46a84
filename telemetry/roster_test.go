package telemetry

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
)

// Callers race for the last place. It goes to one name, and to all who bring it.
func TestRosterGivesItsLastPlaceOnce(t *testing.T) {
	const rounds = 5000
	for _, names := range [][2]string{{"a", "b"}, {"a", "a"}} {
		var got [rounds][2]string
		var rosters [rounds]*roster
		for i := range rosters {
			rosters[i] = newRoster(1)
		}
		var arrived atomic.Int64
		var group sync.WaitGroup
		for caller, name := range names {
			group.Go(func() {
				for i, r := range rosters {
					for arrived.Add(1); arrived.Load() < int64(2*(i+1)); {
						runtime.Gosched()
					}
					got[i][caller] = r.label(name)
				}
			})
		}
		group.Wait()
		for _, labels := range got {
			if refused := slices.Contains(labels[:], other); refused == (names[0] == names[1]) || labels == [2]string{other, other} {
				t.Fatalf("%q were labelled %q", names, labels)
			}
		}
	}
}
