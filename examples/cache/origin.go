package main

import (
	"bytes"
	"hash/crc32"
	"time"
)

// This file stands in for a slow server. A page is its key over and over, and then a newline.

func sizeOf(key string) int { return 100 + int(crc32.ChecksumIEEE([]byte(key))%20_000) }

// fetch writes a page straight into shared memory, so a kill can leave half of one.
func fetch(key string, page []byte) {
	for i := range len(page) - 1 {
		if i == len(page)/2 {
			time.Sleep(3 * time.Millisecond)
		}
		page[i] = key[i%len(key)]
	}
	page[len(page)-1] = '\n'
}

func whole(page []byte) bool { return bytes.IndexByte(page, 0) < 0 }
