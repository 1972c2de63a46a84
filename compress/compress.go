// Package compress shrinks encoded values before they are cached.
//
// [LZ4] is the default and the fastest. [Zstd] spends more time for smaller
// entries, and [None] turns compression off. Any other block format can be
// plugged in as a [Compressor].
package compress

import "fmt"

// A Compressor is a block compression format. It must be safe for concurrent use.
type Compressor interface {
	// Name identifies the format. It is stored with each entry.
	Name() string
	// Compress appends the compressed form of src to dst and returns the result.
	// The cache keeps it only if it is smaller than src.
	Compress(dst, src []byte) ([]byte, error)
	// Decompress fills dst, which has the length of the original, from src. It
	// fails if src is malformed or holds any other length, and must not allocate
	// according to what src claims. It need not notice damage that leaves src
	// well formed: the cache keeps a checksum of its own.
	Decompress(dst, src []byte) error
}

// None returns the compressor named "none", which copies its input.
func None() Compressor { return none{} }

type none struct{}

func (none) Name() string { return "none" }

func (none) Compress(dst, src []byte) ([]byte, error) { return append(dst, src...), nil }

func (none) Decompress(dst, src []byte) error {
	copy(dst, src)
	return checkLength("none", len(src), len(dst))
}

func checkLength(format string, got, want int) error {
	if got != want {
		return fmt.Errorf("compress: %s: block holds %d bytes, want %d", format, got, want)
	}
	return nil
}
