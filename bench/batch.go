package main

import (
	"context"
	"errors"
	"slices"

	"github.com/maypok86/otter/v2"
	"github.com/redis/rueidis"

	"github.com/lastgood-go/lastgood/policy"
)

const batchSize = 100

// batches are keys in groups. Batch b holds the values from b*batchSize on.
type batches [][]string

func batchesOf(keys []string) batches {
	return slices.Collect(slices.Chunk(keys[:len(keys)/batchSize*batchSize], batchSize))
}

func (all batches) are(b int, values map[string]*product, err error) error {
	for offset, key := range all[b] {
		err = is(b*batchSize+offset, values[key], err)
	}
	return err
}

func noLoadMany(context.Context, []string) (map[string]*product, error) { return nil, errMiss }

func batchHits(l *lab, p *policy.Policy[*product], keys []string) side {
	s, all := hits(l, p, keys), batchesOf(keys)
	s.watch, s.call = allHits(p, batchSize), func(b int) error {
		values, err := p.ExecuteMany(l.ctx, all[b], noLoadMany)
		return all.are(b, values, err)
	}
	return s
}

func batchLocal(l *lab) []line {
	keys := keysUpTo(max(l.sized(keyCount), batchSize))
	all, peer := batchesOf(keys), filledOtter(l, keys)
	var load otter.BulkLoader[string, *product] = otter.BulkLoaderFunc[string, *product](noLoadMany)
	r := l.race(cores(), shuffled(len(all)), batchHits(l, must(products(l.cache(), "batch").ShareValues().Build()), keys),
		side{name: "otter BulkGet", call: func(b int) error {
			values, err := peer.BulkGet(l.ctx, all[b], load)
			return all.are(b, values, err)
		}})
	return []line{{work: "ExecuteMany, 100 local hits", ours: r[0], peer: r[1]}}
}

func batchRedis(l *lab) []line {
	keys, s := keysUpTo(max(l.sized(keyCount), batchSize)), l.redis()
	all, client := batchesOf(keys), newRueidis(l, s)
	storeJSON(l, s.admin, keys)
	peer := side{name: "rueidis MGET with JSON", call: func(b int) error {
		var values []*product
		err := rueidis.DecodeSliceOfJSON(client.Do(l.ctx, client.B().Mget().Key(all[b]...).Build()), &values)
		if err == nil && len(values) != batchSize {
			return errors.New("MGET left keys out")
		}
		for offset, value := range values {
			err = is(b*batchSize+offset, value, err)
		}
		return err
	}}
	ours := batchHits(l, must(products(l.node(s.client()), "batch").NoLocal().Build()), keys)
	r := l.race(1, shuffled(len(all)), fromRedis(s, batchSize, ours), fromRedis(s, batchSize, peer))
	return []line{{work: "ExecuteMany, 100 Redis hits, one caller", ours: r[0], peer: r[1]}}
}
