package main

import (
	"bytes"
	"context"
	"errors"
	"io/fs"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmsync"
)

const kind = "page"

// cache keeps each page in an object that is named after its key. A process has that
// object open only while it holds the key, so whoever holds the key alone can delete it.
type cache struct {
	seg  *waitq.Segment
	keys *shmsync.LockTable
}

func openCache(seg *waitq.Segment) (cache, error) {
	keys, err := shmsync.OpenLockTable(seg, "keys")
	return cache{seg, keys}, err
}

// get returns a key's page, and whether it had to be fetched. However many processes miss it, one fetches and the rest wait.
func (c cache) get(ctx context.Context, key string) (page []byte, fetched bool, err error) {
	if page, err = c.peek(ctx, key); !errors.Is(err, fs.ErrNotExist) {
		return page, false, err
	}
	if err := c.keys.Lock(ctx, key); err != nil {
		return nil, false, err
	}
	defer c.keys.Unlock(key)
	if err := c.repair(key); err != nil {
		return nil, false, err
	}
	if page, err = c.copyOf(key); !errors.Is(err, fs.ErrNotExist) {
		return page, false, err // another process got the key first
	}
	mem, err := c.seg.Object(kind, key, sizeOf(key), nil)
	if err != nil {
		return nil, false, err
	}
	defer c.seg.Release(key)
	fetch(key, mem)
	return bytes.Clone(mem), true, nil
}

// peek is the quick way, which readers share. A page that may be half written counts as missing.
func (c cache) peek(ctx context.Context, key string) ([]byte, error) {
	if err := c.keys.RLock(ctx, key); err != nil {
		return nil, err
	}
	defer c.keys.RUnlock(key)
	if c.keys.OwnerDied(key) {
		return nil, fs.ErrNotExist
	}
	return c.copyOf(key)
}

// copyOf needs the key. It copies because released memory must not be touched.
func (c cache) copyOf(key string) ([]byte, error) {
	mem, err := c.seg.Lookup(kind, key)
	if err != nil {
		return nil, err
	}
	defer c.seg.Release(key)
	return bytes.Clone(mem), nil
}

// repair needs the key alone. It drops a page that a process died while fetching.
func (c cache) repair(key string) error {
	if !c.keys.OwnerDied(key) {
		return nil
	}
	page, err := c.copyOf(key)
	if err == nil && !whole(page) {
		err = c.seg.Delete(key) // the dead process's opening has gone with it
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	c.keys.MarkConsistent(key)
	return nil
}

// evict frees a page's name and memory.
func (c cache) evict(ctx context.Context, key string) error {
	if err := c.keys.Lock(ctx, key); err != nil {
		return err
	}
	defer c.keys.Unlock(key)
	return c.seg.Delete(key)
}
