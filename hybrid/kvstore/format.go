package kvstore

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"time"

	"github.com/lastgood-go/lastgood/hybrid/store"
	"github.com/lastgood-go/lastgood/internal/record"
)

// A name is the stem of the three keys that one record uses. It is in hex, since
// some stores compare keys without regard to case.
type name string

func nameOf(key string) name {
	hash := sha256.Sum256([]byte(key))
	return name("lastgood." + hex.EncodeToString(hash[:]))
}

func (n name) record() string { return string(n) + ".r" }
func (n name) lease() string  { return string(n) + ".l" }
func (n name) fence() string  { return string(n) + ".f" }

// The layouts are in docs/stores.md.
const (
	prefix     = "\x89LGK\x01" // magic and format
	headerSize = 48
	leaseSize  = 24
	fenceSize  = 8
)

// saved is a record as the KV holds it, without its lease.
type saved struct {
	record.Record
	// fence is the token of the last Remove that the record descends from.
	fence uint64
}

func (s *saved) encode() []byte {
	raw := append(make([]byte, 0, headerSize+len(s.Value)), prefix...)
	raw = append(raw, byte(s.State), 0, 0)
	raw = appendNumbers(raw, s.Version, s.Generation, micros(s.Changed), micros(s.Deadline), s.fence)
	return append(raw, s.Value...)
}

// decode returns a missing record for all that encode did not write.
func decode(raw []byte) saved {
	if len(raw) < headerSize || string(raw[:len(prefix)]) != prefix {
		return saved{}
	}
	s := saved{fence: number(raw, 5), Record: record.Record{
		State: store.State(raw[len(prefix)]), Version: number(raw, 1), Generation: number(raw, 2),
		Changed: instant(raw, 3), Deadline: instant(raw, 4),
	}}
	if len(raw) > headerSize {
		s.Value = raw[headerSize:]
	}
	if s.State < store.Empty || s.State > store.Removed || (s.State == store.Filled) != (s.Value != nil) || s.Version == 0 || s.Generation == 0 {
		return saved{}
	}
	return s
}

func (s *saved) encodeLease() []byte {
	return appendNumbers(nil, s.Version, s.Holder, micros(s.LeaseEnd))
}

// decodeLease takes up a lease only if it is on the record's version, so that a
// change ends the lease without writing to it.
func (s *saved) decodeLease(raw []byte) {
	if len(raw) == leaseSize && number(raw, 0) == s.Version {
		s.Holder, s.LeaseEnd = number(raw, 1), instant(raw, 2)
	}
}

func appendNumbers(raw []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		raw = binary.BigEndian.AppendUint64(raw, n)
	}
	return raw
}

func number(raw []byte, index int) uint64     { return binary.BigEndian.Uint64(raw[8*index:]) }
func instant(raw []byte, index int) time.Time { return time.UnixMicro(int64(number(raw, index))) }

// micros rounds up, so that no life is shortened and no age overstated.
func micros(t time.Time) uint64 { return uint64(t.Add(time.Microsecond - 1).UnixMicro()) }
