// Package shard splits a table into parts that each have a lock, so that work on one key seldom waits for work on another.
package shard

import (
	"hash/maphash"
	"iter"
	"sync"
)

// Count is the number of parts in a Table.
const Count = 32

var seed = maphash.MakeSeed()

// Table keeps what belongs to a key of type K in one of its parts. Its zero value is ready.
type Table[K comparable, T any] struct{ parts [Count]Part[T] }

// Part is one part of a Table. Its lock guards Value.
type Part[T any] struct {
	sync.Mutex
	Value T
}

// Lock returns the part that a key belongs to. The caller must unlock it.
func (t *Table[K, T]) Lock(key K) *Part[T] {
	p := &t.parts[maphash.Comparable(seed, key)%Count]
	p.Lock()
	return p
}

// All yields the value of each part, under that part's lock.
func (t *Table[K, T]) All() iter.Seq[*T] {
	return func(yield func(*T) bool) {
		for i := range t.parts {
			p := &t.parts[i]
			p.Lock()
			more := yield(&p.Value)
			p.Unlock()
			if !more {
				return
			}
		}
	}
}
