package storetest

import (
	"strconv"
	"sync"

	"github.com/lastgood-go/lastgood/hybrid/store"
)

func raceChecks(opts Options) []check {
	if opts.NotAtomic {
		return nil
	}
	return []check{
		{"OneLeaseWins", checkOneLeaseWins},
		{"OnePutWins", checkOnePutWins},
		{"RemoveWins", checkRemoveWins},
	}
}

const racers, rounds = 8, 20

// race runs each op in a call of its own, all at once.
func (e *env) race(ops ...store.Op) []store.Reply {
	e.Helper()
	replies, start := make([]store.Reply, len(ops)), make(chan struct{})
	var running sync.WaitGroup
	for i, op := range ops {
		running.Go(func() {
			<-start
			replies[i] = e.try(op)[0]
		})
	}
	close(start)
	running.Wait()
	for i, reply := range replies {
		if reply.Err != nil {
			e.Fatalf("op of kind %d failed: %v", ops[i].Kind, reply.Err)
		}
	}
	return replies
}

// winner returns the index of the one reply that was applied.
func (e *env) winner(replies []store.Reply) int {
	e.Helper()
	var winners []int
	for i, reply := range replies {
		if reply.Applied {
			winners = append(winners, i)
		}
	}
	if len(winners) != 1 {
		e.Fatalf("%d of %d racing ops were applied, want 1", len(winners), len(replies))
	}
	return winners[0]
}

func checkOneLeaseWins(e *env) {
	for range rounds {
		key, ops := e.key(), make([]store.Op, racers)
		for i := range ops {
			ops[i] = lease(key, 0, alice+uint64(i))
		}
		replies := e.race(ops...)
		won := replies[e.winner(replies)].Record
		for _, reply := range replies {
			e.want("a racing Lease", reply.Record, won)
		}
	}
}

func checkOnePutWins(e *env) {
	for range rounds {
		key, ops := e.key(), make([]store.Op, racers)
		version := e.do(keep(key)).Record.Version
		for i := range ops {
			ops[i] = put(key, version, strconv.Itoa(i))
		}
		replies := e.race(ops...)
		i := e.winner(replies)
		replies[i].Record.Value = ops[i].Value
		e.want("Get after racing Puts", e.do(get(key)).Record, replies[i].Record)
	}
}

func checkRemoveWins(e *env) {
	for range rounds {
		key := e.key()
		version := e.fill(key, "v").Version
		removed := e.race(remove(key), withTTL(keep(key), 5*long), lease(key, version, alice),
			release(key, alice), put(key, version, "w"), expire(key))[0].Record
		got := e.do(get(key)).Record
		removed.Version = got.Version // the Expire may have come last
		e.want("Get after ops that raced a Remove", got, removed)
	}
}
