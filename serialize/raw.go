package serialize

import (
	"bytes"
	"errors"
	"reflect"
)

// stringCodec carries a T whose kind is string.
type stringCodec[T any] struct{}

func (stringCodec[T]) Name() string { return "string" }

func (stringCodec[T]) Append(dst []byte, value T) ([]byte, error) {
	return append(dst, reflect.ValueOf(&value).Elem().String()...), nil
}

func (stringCodec[T]) Decode(data []byte) (T, error) {
	var value T
	reflect.ValueOf(&value).Elem().SetString(string(data))
	return value, nil
}

// notNil opens every byte slice but nil, which is no bytes at all.
const notNil = 1

// bytesCodec carries a T that is a slice of bytes.
type bytesCodec[T any] struct{}

func (bytesCodec[T]) Name() string { return "bytes" }

func (bytesCodec[T]) Append(dst []byte, value T) ([]byte, error) {
	raw := reflect.ValueOf(&value).Elem().Bytes()
	if raw == nil {
		return dst, nil
	}
	return append(append(dst, notNil), raw...), nil
}

func (bytesCodec[T]) Decode(data []byte) (T, error) {
	var value T
	if len(data) == 0 {
		return value, nil
	}
	if data[0] != notNil {
		return value, errors.New("serialize: bytes: data lacks its marker byte")
	}
	reflect.ValueOf(&value).Elem().SetBytes(bytes.Clone(data[1:]))
	return value, nil
}
