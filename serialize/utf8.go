package serialize

import (
	"errors"
	"reflect"
	"unicode/utf8"
)

var errInvalidUTF8 = errors.New("a string is not valid UTF-8, and JSON would alter it; use []byte for binary data")

// A utf8Search looks for an invalid string among those that JSON writes. It
// notes the references that it has followed, because a cycle can hide from the
// encoder in a shadowed or omitted field.
type utf8Search map[reference]bool

type reference struct {
	typ     reflect.Type
	address uintptr
	length  int
}

func (s utf8Search) finds(v reflect.Value) bool {
	if !v.IsValid() || s.revisits(v) {
		return false
	}
	if v.Kind() != reflect.Interface && marshals(v.Type(), v.CanAddr()) {
		return false
	}
	switch v.Kind() {
	case reflect.String:
		return !utf8.ValidString(v.String())
	case reflect.Pointer, reflect.Interface:
		return s.finds(v.Elem())
	case reflect.Slice, reflect.Array, reflect.Map:
		for key, element := range v.Seq2() {
			if s.finds(key) || s.finds(element) {
				return true
			}
		}
	case reflect.Struct:
		for field, value := range v.Fields() {
			if isEncoded(field) && s.finds(value) {
				return true
			}
		}
	}
	return false
}

func (s utf8Search) revisits(v reflect.Value) bool {
	var ref reference
	switch v.Kind() {
	case reflect.Pointer, reflect.Map:
		ref = reference{v.Type(), v.Pointer(), 0}
	case reflect.Slice:
		ref = reference{v.Type(), v.Pointer(), v.Len()}
	default:
		return false
	}
	seen := s[ref]
	s[ref] = true
	return seen
}
