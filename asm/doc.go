// Package asm gives Go the CPU instructions that spinning and lock-free code need and
// sync/atomic lacks. On arm64 they are assembly; on amd64 only Pause is, so that the rest inline.
// Other architectures, and builds with the purego tag, get versions that are at least as strongly ordered.
package asm
