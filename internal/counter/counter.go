// Package counter counts from many goroutines without sharing a cache line.
package counter

import (
	"sync/atomic"
	"unsafe"
)

const stripeBits = 7

// A Striped counter is for the hit path. Its zero value is ready.
type Striped struct {
	stripes [1 << stripeBits]struct {
		n atomic.Uint64
		_ [56]byte
	}
}

// Inc adds one. The address of a local variable tells goroutines apart for
// nothing, where a sync.Pool or a random number would cost more than the add.
func (c *Striped) Inc() {
	var local byte
	stack := uint64(uintptr(unsafe.Pointer(&local))) >> 11
	c.stripes[stack*0x9E3779B97F4A7C15>>(64-stripeBits)].n.Add(1)
}

// Load returns the total.
func (c *Striped) Load() uint64 {
	var total uint64
	for i := range c.stripes {
		total += c.stripes[i].n.Load()
	}
	return total
}
