package clone

import (
	"reflect"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// IsMessage reports whether t is a pointer to a protobuf message. A struct that
// embeds a message has its methods but is not one: package proto would drop the
// other fields.
func IsMessage(t reflect.Type) bool {
	if t.Kind() != reflect.Pointer || t.Elem().Kind() != reflect.Struct || !implements[proto.Message](t) {
		return false
	}
	for field := range t.Elem().Fields() {
		if field.Anonymous && (implements[proto.Message](field.Type) || implements[proto.Message](reflect.PointerTo(field.Type))) {
			return false
		}
	}
	return true
}

func implements[I any](t reflect.Type) bool { return t.Implements(reflect.TypeFor[I]()) }

// isProtobufInternal reports whether t points into the protobuf runtime. The
// protoreflect.Message of a generated message, for one, is declared as a pointer
// to its first field but used to reach them all.
func isProtobufInternal(t reflect.Type) bool {
	return t.Kind() == reflect.Pointer && strings.HasPrefix(t.Elem().PkgPath(), "google.golang.org/protobuf/internal/")
}

func describesMessages(t reflect.Type) bool {
	return implements[protoreflect.Descriptor](t) || implements[protoreflect.MessageType](t) ||
		implements[protoreflect.ExtensionType](t)
}

// isRecursiveMessage reports whether messages of type t can nest without end.
func isRecursiveMessage(t reflect.Type) bool {
	finite := make(map[protoreflect.FullName]bool) // false while a message is being explored
	var isFinite func(protoreflect.MessageDescriptor) bool
	isFinite = func(message protoreflect.MessageDescriptor) bool {
		if known, ok := finite[message.FullName()]; ok {
			return known
		}
		finite[message.FullName()] = false
		for i := range message.Fields().Len() {
			if inner := message.Fields().Get(i).Message(); inner != nil && !isFinite(inner) {
				return false
			}
		}
		finite[message.FullName()] = message.ExtensionRanges().Len() == 0
		return finite[message.FullName()]
	}
	descriptor := reflect.New(t.Elem()).Interface().(proto.Message).ProtoReflect().Descriptor()
	return descriptor == nil || !isFinite(descriptor) // A dynamic message has none until it is made.
}

// withinLimits reports whether proto.Clone, which has no limits of its own, can
// copy message within ours.
func withinLimits(message protoreflect.Message, depth int, work *int) bool {
	*work += stepCost
	ok := depth <= maxDepth && *work <= maxWork
	if !ok || !message.IsValid() {
		return ok
	}
	message.Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
		switch {
		case field.Message() == nil || field.IsMap() && field.MapValue().Message() == nil:
		case field.IsMap():
			value.Map().Range(func(_ protoreflect.MapKey, element protoreflect.Value) bool {
				ok = withinLimits(element.Message(), depth+1, work)
				return ok
			})
		case field.IsList():
			for i, list := 0, value.List(); ok && i < list.Len(); i++ {
				ok = withinLimits(list.Get(i).Message(), depth+1, work)
			}
		default:
			ok = withinLimits(value.Message(), depth+1, work)
		}
		return ok
	})
	return ok
}
