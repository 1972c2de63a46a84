// Package serialize turns values into bytes and back.
package serialize

import "reflect"

// A Codec carries values of one type. It must be safe for concurrent use.
type Codec[T any] interface {
	// Name identifies the encoding. It is stored with each entry, and an entry
	// written under another name is a miss.
	Name() string
	// Append appends the encoding of value to dst and returns the result.
	Append(dst []byte, value T) ([]byte, error)
	// Decode returns a new value. It must neither change data nor keep it.
	Decode(data []byte) (T, error)
}

// A Factory offers a codec for the types that it accepts, and nil for others.
// The codec is handed, and must return, values of exactly that type.
type Factory func(reflect.Type) Codec[any]
