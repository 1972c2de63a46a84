package compress_test

import (
	"bytes"
	"fmt"
	"log"

	"github.com/lastgood-go/lastgood/compress"
)

func Example() {
	original := bytes.Repeat([]byte("in stock, "), 100)
	for _, c := range []compress.Compressor{compress.LZ4(), compress.Zstd(), compress.None()} {
		block, err := c.Compress(nil, original)
		if err != nil {
			log.Fatal(err)
		}
		restored := make([]byte, len(original)) // The caller remembers the length.
		if err := c.Decompress(restored, block); err != nil {
			log.Fatal(err)
		}
		fmt.Println(c.Name(), "smaller:", len(block) < len(original), "intact:", bytes.Equal(restored, original))
	}
	// Output:
	// lz4 smaller: true intact: true
	// zstd smaller: true intact: true
	// none smaller: false intact: true
}
