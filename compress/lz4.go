package compress

import (
	"fmt"
	"slices"

	"github.com/pierrec/lz4/v4"
)

// LZ4 returns the compressor named "lz4", which writes one LZ4 block with no
// frame around it. It is safe for concurrent use.
func LZ4() Compressor { return lz4Block{} }

type lz4Block struct{}

func (lz4Block) Name() string { return "lz4" }

func (lz4Block) Compress(dst, src []byte) ([]byte, error) {
	// Given less room than the bound, lz4 answers incompressible input with an
	// empty block and no error.
	bound := lz4.CompressBlockBound(len(src))
	dst = slices.Grow(dst, bound)
	// This form takes its 136 KiB match table from the library's own pool.
	n, err := lz4.CompressBlock(src, dst[len(dst):len(dst)+bound], nil)
	if err != nil {
		return dst, fmt.Errorf("compress: lz4: %w", err)
	}
	return dst[:len(dst)+n], nil
}

func (lz4Block) Decompress(dst, src []byte) error {
	if len(dst) == 0 && string(src) == "\x00" {
		return nil // The empty block, which lz4 writes but cannot read into a nil slice.
	}
	n, err := lz4.UncompressBlock(src, slices.Clip(dst))
	if err != nil {
		return fmt.Errorf("compress: lz4: %w", err)
	}
	return checkLength("lz4", n, len(dst))
}
