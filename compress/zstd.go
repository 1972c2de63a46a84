package compress

import (
	"fmt"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// zstdWindow holds an encoder under 2 MiB; the default window keeps ten times that.
const zstdWindow = 256 << 10

// Zstd returns the compressor named "zstd", which writes one Zstandard frame.
// It is safe for concurrent use, starts no goroutine and needs no closing. Its
// working memory, under 2 MiB for each call in progress, is allocated on first
// use and left to the garbage collector when idle.
func Zstd() Compressor { return new(zstdFrame) }

// The pools belong to the instance because encoders and decoders hold channels,
// which must not pass from one synctest bubble to another.
type zstdFrame struct {
	encoders, decoders sync.Pool
}

func (*zstdFrame) Name() string { return "zstd" }

func (z *zstdFrame) Compress(dst, src []byte) ([]byte, error) {
	encoder, ok := z.encoders.Get().(*zstd.Encoder)
	if !ok {
		var err error
		encoder, err = zstd.NewWriter(nil,
			zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(zstdWindow), zstd.WithLowerEncoderMem(true))
		if err != nil {
			return dst, fmt.Errorf("compress: zstd: %w", err)
		}
	}
	dst = encoder.EncodeAll(src, dst)
	z.encoders.Put(encoder)
	return dst, nil
}

func (z *zstdFrame) Decompress(dst, src []byte) error {
	decoder, ok := z.decoders.Get().(*zstd.Decoder)
	if !ok {
		var err error
		decoder, err = zstd.NewReader(nil,
			zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true), zstd.WithDecodeAllCapLimit(true))
		if err != nil {
			return fmt.Errorf("compress: zstd: %w", err)
		}
	}
	// The capacity is the decoder's limit, whatever size the frame announces.
	out, err := decoder.DecodeAll(src, dst[:0:len(dst)])
	z.decoders.Put(decoder)
	if err != nil {
		return fmt.Errorf("compress: zstd: %w", err)
	}
	if len(out) > 0 && len(out) == len(dst) && &out[0] != &dst[0] {
		copy(dst, out) // DecodeAll appends, so it is free to move the buffer.
	}
	return checkLength("zstd", len(out), len(dst))
}
