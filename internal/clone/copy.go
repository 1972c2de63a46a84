package clone

import (
	"maps"
	"reflect"
	"unsafe"

	"google.golang.org/protobuf/proto"
)

// A cycle runs into maxDepth. A value that reaches the same parts by many paths,
// and would grow exponentially, runs into maxWork.
const (
	maxDepth = 1000
	maxWork  = 64 << 20 // bytes copied, plus stepCost for each reference followed
	stepCost = 64
)

// A copier is the state of one Copy.
//
// Memory is allocated and moved only through reflect or as pointer-typed words,
// so the garbage collector sees every write. The methods below detach take each
// reference by value, which lets the caller's variable stay on the stack.
type copier struct {
	layouts     *layouts
	depth, work int
}

// detach turns the shallow copy at p into a deep one.
func (c *copier) detach(l *layout, p unsafe.Pointer) bool {
	c.depth++
	for i := range l.mutable {
		s := &l.mutable[i]
		at := unsafe.Add(p, s.offset)
		if s.isNil(at) {
			continue
		}
		if s.unexported || c.depth > maxDepth || !c.spend(stepCost) || !c.replace(s.layout, at) {
			return false
		}
	}
	c.depth--
	return true
}

func (c *copier) spend(bytes uintptr) bool {
	c.work += int(min(bytes, maxWork+1))
	return c.work <= maxWork
}

// replace swaps the reference at p, which is not nil, for one to a copy.
func (c *copier) replace(l *layout, p unsafe.Pointer) (ok bool) {
	switch l.kind {
	case reflect.Pointer:
		*(*unsafe.Pointer)(p), ok = c.pointer(l, *(*unsafe.Pointer)(p))
	case reflect.Slice:
		*(*sliceHeader)(p), ok = c.slice(l, *(*sliceHeader)(p))
	case reflect.Map:
		*(*unsafe.Pointer)(p), ok = c.table(l, *(*unsafe.Pointer)(p))
	case reflect.Array:
		ok = c.elements(l.elem, p, l.typ.Len())
	case reflect.Interface:
		if l.typ.NumMethod() == 0 {
			*(*any)(p), ok = c.dynamic(*(*any)(p))
		} else {
			*(*someInterface)(p), ok = c.methods(l, *(*someInterface)(p))
		}
	}
	return ok
}

func (c *copier) elements(elem *layout, first unsafe.Pointer, count int) bool {
	if len(elem.mutable) == 0 {
		return true
	}
	for i := range uintptr(count) {
		if !c.detach(elem, unsafe.Add(first, i*elem.size)) {
			return false
		}
	}
	return true
}

func (c *copier) pointer(l *layout, src unsafe.Pointer) (unsafe.Pointer, bool) {
	if l.opaque || !c.spend(l.elem.size) {
		return nil, false
	}
	if l.elem.size == 0 {
		return src, true
	}
	if l.message {
		return c.message(l, l.elem.at(src).Addr().Interface().(proto.Message))
	}
	dst := reflect.New(l.elem.typ)
	dst.Elem().Set(l.elem.at(src))
	return dst.UnsafePointer(), c.detach(l.elem, dst.UnsafePointer())
}

func (c *copier) message(l *layout, src proto.Message) (unsafe.Pointer, bool) {
	if l.recursive {
		work := c.work
		if !withinLimits(src.ProtoReflect(), c.depth, &work) {
			return nil, false
		}
		c.work = work
	}
	dst := reflect.ValueOf(proto.Clone(src))
	return dst.UnsafePointer(), dst.Type() == l.typ
}

func (c *copier) slice(l *layout, src sliceHeader) (dst sliceHeader, ok bool) {
	if src.len == 0 {
		// Not src.data: with spare capacity, appends would meet there.
		return sliceHeader{data: unsafe.Pointer(new(struct{}))}, true
	}
	if !c.spend(uintptr(src.len) * l.elem.size) {
		return dst, false
	}
	// Unlike reflect.MakeSlice, Grow does not allocate a header too.
	made := l.at(unsafe.Pointer(&dst))
	made.Grow(src.len)
	dst.len = src.len
	reflect.Copy(made, l.at(unsafe.Pointer(&src)))
	return dst, c.elements(l.elem, dst.data, dst.len)
}

func (c *copier) table(l *layout, table unsafe.Pointer) (unsafe.Pointer, bool) {
	src := l.mapOf(table)
	if len(l.key.mutable) > 0 && src.Len() > 0 || !c.spend(uintptr(src.Len())*(l.key.size+l.elem.size)) {
		return nil, false
	}
	switch src := src.Interface().(type) {
	case map[string]string:
		return reflect.ValueOf(maps.Clone(src)).UnsafePointer(), true
	case map[string]any:
		dst := make(map[string]any, len(src))
		for key, element := range src {
			if !c.detach(l.elem, unsafe.Pointer(&element)) {
				return nil, false
			}
			dst[key] = element
		}
		return reflect.ValueOf(dst).UnsafePointer(), true
	}
	dst := reflect.MakeMapWithSize(l.typ, src.Len())
	key, element := reflect.New(l.key.typ).Elem(), reflect.New(l.elem.typ).Elem()
	for entries := src.MapRange(); entries.Next(); {
		key.SetIterKey(entries)
		element.SetIterValue(entries)
		if !c.detach(l.elem, element.Addr().UnsafePointer()) {
			return nil, false
		}
		dst.SetMapIndex(key, element)
	}
	return dst.UnsafePointer(), true
}

func (c *copier) dynamic(src any) (any, bool) {
	switch src.(type) {
	case string, float64, bool: // Most of what JSON decodes to.
		return src, true
	}
	l := c.layouts.of(reflect.TypeOf(src))
	if len(l.mutable) == 0 {
		return src, true
	}
	dst := reflect.New(l.typ)
	dst.Elem().Set(reflect.ValueOf(src))
	if !c.spend(l.size) || !c.detach(l, dst.UnsafePointer()) {
		return nil, false
	}
	return dst.Elem().Interface(), true
}

// methods copies the value in an interface with methods.
func (c *copier) methods(l *layout, held someInterface) (someInterface, bool) {
	holder := l.at(unsafe.Pointer(&held))
	dst, ok := c.dynamic(holder.Interface())
	if ok {
		holder.Set(reflect.ValueOf(dst))
	}
	return held, ok
}
