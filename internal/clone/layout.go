package clone

import (
	"net/netip"
	"reflect"
	"sync"
	"time"
	"unsafe"

	"google.golang.org/protobuf/reflect/protoreflect"
)

// A layout lists where the values of one type refer to other memory.
type layout struct {
	typ       reflect.Type
	kind      reflect.Kind
	size      uintptr
	pointerTo unsafe.Pointer // the type word of an interface that holds a *typ
	key, elem *layout        // of a map; of a pointer, slice, array or map
	slots     []slot         // every reference, with nested structs and arrays flattened
	mutable   []slot         // those through which memory can be changed

	opaque    bool // typ is a pointer to more than its element type admits
	message   bool // typ is a pointer to a protobuf message
	recursive bool // and that message can contain itself
}

// A slot is one reference, or an array of values that hold some.
type slot struct {
	*layout
	offset     uintptr
	unexported bool
}

// sliceHeader is the memory of a slice.
type sliceHeader struct {
	data     unsafe.Pointer
	len, cap int
}

// interfaceWords is the memory of an interface.
type interfaceWords struct{ typ, data unsafe.Pointer }

func wordsOf(value any) interfaceWords { return *(*interfaceWords)(unsafe.Pointer(&value)) }

// someInterface has the memory of every interface type with methods.
type someInterface interface{ method() }

// at returns the addressable value at p. It is reflect.NewAt without the search
// for the pointer type, which can cost more than the copy.
func (l *layout) at(p unsafe.Pointer) reflect.Value {
	pointer := interfaceWords{typ: l.pointerTo, data: p}
	return reflect.ValueOf(*(*any)(unsafe.Pointer(&pointer))).Elem()
}

// mapOf returns the map whose memory, a single pointer, is table.
func (l *layout) mapOf(table unsafe.Pointer) reflect.Value {
	words := wordsOf(reflect.Zero(l.typ).Interface())
	words.data = table
	return reflect.ValueOf(*(*any)(unsafe.Pointer(&words)))
}

// isNil reports whether the slot at p refers to nothing.
func (l *layout) isNil(p unsafe.Pointer) bool {
	if l.kind != reflect.Array {
		return *(*unsafe.Pointer)(p) == nil // The first word of any reference.
	}
	for i := range uintptr(l.typ.Len()) {
		for _, s := range l.elem.mutable {
			if !s.isNil(unsafe.Add(p, i*l.elem.size+s.offset)) {
				return false
			}
		}
	}
	return true
}

// layouts remembers the types that a plan has met, some only inside interfaces.
type layouts struct{ byType sync.Map }

func (all *layouts) of(t reflect.Type) *layout {
	if known, ok := all.byType.Load(t); ok {
		return known.(*layout)
	}
	// Each call builds a graph of its own, so nobody sees one that is half made.
	b := make(builder)
	l := b.declare(t)
	for _, declared := range b {
		declared.slots = appendSlots(nil, slot{layout: declared}, b)
		for _, s := range declared.slots {
			if isMutable(s.typ) {
				declared.mutable = append(declared.mutable, s)
			}
		}
	}
	all.byType.Store(t, l)
	return l
}

// A builder holds the layouts of a type and of all that it can refer to.
type builder map[reflect.Type]*layout

func (b builder) declare(t reflect.Type) *layout {
	if l, ok := b[t]; ok {
		return l
	}
	l := &layout{typ: t, kind: t.Kind(), size: t.Size(), pointerTo: wordsOf(reflect.Zero(reflect.PointerTo(t)).Interface()).typ}
	b[t] = l
	if isShared(t) {
		return l
	}
	switch l.kind {
	case reflect.Map:
		l.key, l.elem = b.declare(t.Key()), b.declare(t.Elem())
	case reflect.Pointer, reflect.Slice, reflect.Array:
		l.elem = b.declare(t.Elem())
	case reflect.Struct:
		for field := range t.Fields() {
			b.declare(field.Type)
		}
	}
	l.opaque = isProtobufInternal(t)
	l.message = IsMessage(t)
	l.recursive = l.message && isRecursiveMessage(t)
	return l
}

// appendSlots appends the references within s.
func appendSlots(slots []slot, s slot, b builder) []slot {
	switch {
	case s.size == 0 || isShared(s.typ) || isScalar(s.kind):
		return slots
	case s.kind == reflect.Array && len(appendSlots(nil, slot{layout: s.elem}, b)) == 0:
		return slots
	case s.kind != reflect.Struct || s.typ == reflect.TypeFor[protoreflect.Value]():
		return append(slots, s)
	}
	for field := range s.typ.Fields() {
		// The exported fields of an embedded struct are public, whatever its name.
		public := field.IsExported() || field.Anonymous && field.Type.Kind() == reflect.Struct
		slots = appendSlots(slots, slot{b[field.Type], s.offset + field.Offset, s.unexported || !public}, b)
	}
	return slots
}

func isScalar(kind reflect.Kind) bool { return reflect.Bool <= kind && kind <= reflect.Complex128 }

func isMutable(t reflect.Type) bool {
	switch {
	case t.Size() == 0 || isShared(t) || isScalar(t.Kind()) || t.Kind() == reflect.String:
		return false
	case t.Kind() == reflect.Array:
		return isMutable(t.Elem())
	case t.Kind() == reflect.Struct:
		for field := range t.Fields() {
			if isMutable(field.Type) {
				return true
			}
		}
		return false
	}
	return true
}

// isShared reports whether t refers only to memory that never changes and
// belongs to the whole program.
func isShared(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Struct:
		return t.ConvertibleTo(reflect.TypeFor[netip.Addr]())
	case reflect.Pointer:
		if isProtobufInternal(t) {
			return describesMessages(t)
		}
		return t == reflect.TypeFor[*time.Location]() || t == reflect.TypeOf(t)
	}
	return false
}
