//go:build purego

package life

const canPin = false

func pin() int { return 0 }

func unpin() {}
