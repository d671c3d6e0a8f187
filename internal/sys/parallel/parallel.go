// Package parallel spreads the work of a recursive walk over a bounded number of goroutines.
package parallel

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"
)

// Pool lends helpers to calls of Each, however deeply they nest.
type Pool struct{ idle atomic.Int64 }

// NewPool returns a pool for work that is mostly system calls. It has more helpers than there are
// processors, because one that waits for the disk leaves its processor idle.
func NewPool() *Pool { return NewPoolOf(min(2*runtime.GOMAXPROCS(0), 32)) }

// NewPoolOf returns a pool that starts no helper while n calls are at work.
func NewPoolOf(n int) *Pool {
	p := &Pool{}
	p.idle.Store(int64(n) - 1)
	return p
}

func (p *Pool) borrow() bool {
	idle := p.idle.Load()
	return idle > 0 && p.idle.CompareAndSwap(idle, idle-1)
}

// Each calls work for every item, and returns the first error once all started calls have ended.
// The caller works too, so nested calls cannot deadlock.
func Each[T any](ctx context.Context, p *Pool, items []T, work func(T) error) error {
	var (
		next    atomic.Int64
		failure atomic.Pointer[error]
		helping sync.WaitGroup
		run     func()
	)
	run = func() {
		for failure.Load() == nil {
			i := int(next.Add(1)) - 1
			if i >= len(items) {
				return
			}
			if i+1 < len(items) && p.borrow() {
				helping.Go(func() { run(); p.idle.Add(1) })
			}
			err := context.Cause(ctx)
			if err == nil {
				err = work(items[i])
			}
			if err != nil {
				first := err
				failure.CompareAndSwap(nil, &first)
			}
		}
	}
	run()
	// While the caller only waits, a helper deeper down may have its place.
	p.idle.Add(1)
	helping.Wait()
	p.idle.Add(-1)
	if err := failure.Load(); err != nil {
		return *err
	}
	return nil
}

// Map is Each for work that has a result. The results are in the order of the items.
func Map[T, R any](ctx context.Context, p *Pool, items []T, work func(T) (R, error)) ([]R, error) {
	results, indexes := make([]R, len(items)), make([]int, len(items))
	for i := range indexes {
		indexes[i] = i
	}
	return results, Each(ctx, p, indexes, func(i int) (err error) {
		results[i], err = work(items[i])
		return err
	})
}
