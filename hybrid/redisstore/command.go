package redisstore

import (
	"context"
	_ "embed" // for the script
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/lastgood-go/lastgood/hybrid/store"
)

//go:embed record.lua
var script string

var scriptHash = redis.NewScript(script).Hash()

// usesScript reports whether ops of a kind need more than one plain command.
// A cluster client deals PUBLISH out to its nodes in turn, which reorders the
// messages; a script goes to the node of its key.
func usesScript(kind store.Kind, sharded bool) bool {
	return kind != store.Get && kind != store.DeletePlain && (kind != store.Publish || sharded)
}

// keyOf returns the key by which op is routed and ordered. That of a Publish is
// never touched; the colon brings it under the ACL pattern of a namespace's keys.
func keyOf(op *store.Op) string {
	if op.Kind == store.Publish {
		return op.Channel + ":"
	}
	return op.Key
}

func plainCommand(ctx context.Context, op *store.Op) redis.Cmder {
	switch op.Kind {
	case store.DeletePlain:
		return redis.NewIntCmd(ctx, "del", op.Key)
	case store.Publish:
		return redis.NewIntCmd(ctx, "publish", op.Channel, op.Notice)
	}
	return redis.NewStringCmd(ctx, "get", op.Key)
}

// scriptOp returns the script's name for a kind.
func scriptOp(kind store.Kind) string {
	return [...]string{
		store.Inspect: "inspect", store.Keep: "keep", store.Lease: "lease", store.Release: "release", store.Put: "put",
		store.Remove: "remove", store.Expire: "expire", store.Publish: "publish", store.GetPlain: "plain",
	}[kind]
}

func scriptCommand(ctx context.Context, op *store.Op, sendText bool) redis.Cmder {
	name, body := "evalsha", scriptHash
	if sendText {
		name, body = "eval", script
	}
	numbers := make([]byte, 24)
	binary.BigEndian.PutUint64(numbers, rand.Uint64())
	binary.BigEndian.PutUint64(numbers[8:], op.Version)
	binary.BigEndian.PutUint64(numbers[16:], op.Holder)
	cmd := redis.NewStringCmd(ctx, name, body, 1, keyOf(op), scriptOp(op.Kind), roundUp(op.TTL, time.Millisecond),
		numbers[:8], numbers[8:16], numbers[16:], roundUp(op.Lease, time.Microsecond), op.Channel, op.Notice, op.Value)
	cmd.SetFirstKeyPos(3)
	return cmd
}

func reply(kind store.Kind, cmd redis.Cmder) store.Reply {
	switch err := cmd.Err(); {
	case err == nil:
	case kind == store.Get && (errors.Is(err, redis.Nil) || redis.HasErrorPrefix(err, "WRONGTYPE")):
		return store.Reply{}
	case kind == store.Publish:
		return store.Reply{Err: channelError(err)}
	default:
		return store.Reply{Err: commandError(err)}
	}
	text, ok := cmd.(*redis.StringCmd)
	switch {
	case !ok:
		return store.Reply{}
	case kind == store.Get:
		return store.Reply{Record: parseRecord(readOnlyBytes(text.Val()))}
	}
	return parseScriptReply(kind, readOnlyBytes(text.Val()))
}

// roundUp returns how many units cover d; none if d is not positive.
func roundUp(d, unit time.Duration) int64 {
	if d <= 0 {
		return 0
	}
	return int64((d-1)/unit) + 1
}
