// Package tests holds the root package's tests, which drive it through its public API, between goroutines and between processes.
package tests
