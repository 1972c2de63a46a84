package serialize

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"sync"
)

// JSON returns the codec named "json", which uses [encoding/json]. It is safe
// for concurrent use.
//
// Its Check method refuses a type that JSON cannot carry: a struct with only
// unexported fields and no marshalling of its own; a channel, function, complex
// number or unsafe pointer; a map key that is not a string, an integer or text;
// an interface with methods; a protobuf message that is not behind a pointer.
// Fields tagged `json:"-"` are not examined.
//
// Append fails on NaN, an infinity, a cycle, and a string that is not valid
// UTF-8, which JSON would alter. Keep binary data in a []byte.
//
// A value comes back as encoding/json leaves it:
//   - Unexported fields, and fields tagged "-", are zero.
//   - An empty slice or map in a field tagged omitempty is nil, and so is a
//     pointer to anything nil.
//   - A value in an any is a bool, float64, string, []any or map[string]any, so
//     integers above 2^53 lose precision there.
//   - A time.Time keeps its instant and offset, but not its zone's name.
//   - A type with its own marshalling keeps what that keeps. A struct that embeds
//     such a type inherits the methods, and so loses its other fields.
func JSON[T any]() Codec[T] { return new(jsonCodec[T]) }

type jsonCodec[T any] struct{ encoders sync.Pool }

// A jsonEncoder writes straight to the caller's buffer.
type jsonEncoder[T any] struct {
	encoder *json.Encoder
	out     []byte
	// value is encoded by address, so that marshalling methods on pointers
	// apply, as they do when decoding.
	value T
}

func (e *jsonEncoder[T]) Write(line []byte) (int, error) {
	e.out = append(e.out, bytes.TrimSuffix(line, []byte("\n"))...)
	return len(line), nil
}

func (*jsonCodec[T]) Name() string { return "json" }

func (*jsonCodec[T]) Check() error { return checkJSON(reflect.TypeFor[T]()) }

func (c *jsonCodec[T]) Append(dst []byte, value T) ([]byte, error) {
	e, ok := c.encoders.Get().(*jsonEncoder[T])
	if !ok {
		e = new(jsonEncoder[T])
		e.encoder = json.NewEncoder(e)
		e.encoder.SetEscapeHTML(false)
	}
	e.out, e.value = dst, value
	err := e.encoder.Encode(&e.value)
	out := e.out
	// The encoder writes this escape for each invalid byte, so the slow search
	// runs only when there is likely something to find.
	if err == nil && bytes.Contains(out[len(dst):], []byte(`\ufffd`)) && (utf8Search{}).finds(reflect.ValueOf(&e.value)) {
		err = errInvalidUTF8
	}
	*e = jsonEncoder[T]{encoder: e.encoder}
	c.encoders.Put(e)
	if err != nil {
		return dst, fmt.Errorf("serialize: encode %v: %w", reflect.TypeFor[T](), err)
	}
	return out, nil
}

func (*jsonCodec[T]) Decode(data []byte) (T, error) {
	var value, zero T
	if err := json.Unmarshal(data, &value); err != nil {
		return zero, fmt.Errorf("serialize: decode %v: %w", reflect.TypeFor[T](), err)
	}
	return value, nil
}
