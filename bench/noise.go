package main

import (
	"strconv"
	"time"

	"github.com/lastgood-go/lastgood/builder"
	"github.com/lastgood-go/lastgood/hybrid"
	"github.com/lastgood-go/lastgood/policy"
)

const noiseInterval = 10 * time.Millisecond

// noise sends a node invalidations of ever new tags. Each tag is on one witness
// that only that node holds, so the witness's end proves that the notice came.
type noise struct {
	lab            *lab
	sender, reader *hybrid.Cache
	witnesses      *policy.Policy[string]
	used           int
}

func newNoise(l *lab, sender, reader *hybrid.Cache) *noise {
	witnesses := must(builder.New[string](reader, "witnesses").Fresh(lifetime).NoStore().Build())
	return &noise{lab: l, sender: sender, reader: reader, witnesses: witnesses}
}

func (n *noise) plant(tag string) {
	check(n.witnesses.Set(n.lab.ctx, tag, "here", policy.Tags(tag)))
	require(n.holds(tag), "a witness was not kept")
}

func (n *noise) holds(tag string) bool {
	_, found, err := n.witnesses.Get(n.lab.ctx, tag)
	check(err)
	return found
}

// start begins to send. stop returns how many were sent, once all have arrived.
func (n *noise) start() (stop func() int) {
	ctx := n.lab.ctx
	tags := make([]string, 4*n.lab.round/noiseInterval+16)
	for i := range tags {
		n.used++
		tags[i] = "unrelated:" + strconv.Itoa(n.used)
		n.plant(tags[i])
	}
	n.lab.settle(n.reader)
	n.lab.settle(n.sender)
	sent, quit, done := 0, make(chan struct{}), make(chan error, 1)
	go func() {
		defer close(done)
		ticker := time.NewTicker(noiseInterval)
		defer ticker.Stop()
		for _, tag := range tags {
			if err := n.sender.RemoveByTag(ctx, tag); err != nil {
				done <- err
				return
			}
			sent++
			select {
			case <-quit:
				return
			case <-ticker.C:
			}
		}
	}()
	return func() int {
		close(quit)
		check(<-done)
		n.lab.settle(n.reader)
		for _, tag := range tags[:sent] {
			require(!n.holds(tag), "the invalidation of %s never arrived", tag)
		}
		return sent
	}
}
