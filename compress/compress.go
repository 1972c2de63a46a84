// Package compress shrinks encoded values before they are cached.
package compress

// A Compressor is a block compression format. It must be safe for concurrent use.
type Compressor interface {
	// Name identifies the format. It is stored with each entry.
	Name() string
	// Compress appends the compressed form of src to dst and returns the result.
	// The cache keeps it only if it is smaller than src.
	Compress(dst, src []byte) ([]byte, error)
	// Decompress fills dst, which has the length of the original, from src. It
	// fails if src is damaged or holds any other length, and must not allocate
	// according to what src claims.
	Decompress(dst, src []byte) error
}
