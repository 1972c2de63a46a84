package serialize

import (
	"fmt"
	"reflect"

	"google.golang.org/protobuf/proto"
)

// nilMessage stands for a nil pointer. No message encodes to it, since field
// numbers start at 1; no bytes at all is the empty message.
const nilMessage = "\x00"

// protobufCodec carries a T that is a pointer to a message.
type protobufCodec[T any] struct{}

func (protobufCodec[T]) Name() string { return "protobuf" }

func (c protobufCodec[T]) Check() error {
	if c.newMessage().ProtoReflect().Descriptor() == nil {
		return fmt.Errorf("serialize: cannot carry %v: a dynamic message needs a codec that knows its descriptor", reflect.TypeFor[T]())
	}
	return nil
}

func (protobufCodec[T]) newMessage() proto.Message {
	return reflect.New(reflect.TypeFor[T]().Elem()).Interface().(proto.Message)
}

func (protobufCodec[T]) Append(dst []byte, value T) ([]byte, error) {
	message := any(value).(proto.Message)
	if reflect.ValueOf(message).IsNil() {
		return append(dst, nilMessage...), nil
	}
	// A cache returns what it was given, with or without its required fields.
	out, err := proto.MarshalOptions{AllowPartial: true}.MarshalAppend(dst, message)
	if err != nil {
		return dst, fmt.Errorf("serialize: encode %T: %w", message, err)
	}
	return out, nil
}

func (c protobufCodec[T]) Decode(data []byte) (T, error) {
	var zero T
	if string(data) == nilMessage {
		return zero, nil
	}
	message := c.newMessage()
	// Merge spares resetting a message that is already new.
	if err := (proto.UnmarshalOptions{AllowPartial: true, Merge: true}).Unmarshal(data, message); err != nil {
		return zero, fmt.Errorf("serialize: decode %T: %w", message, err)
	}
	return message.(T), nil
}
