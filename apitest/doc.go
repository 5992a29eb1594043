// Package apitest holds the root package's tests, which drive it through its public API, between goroutines and between processes.
// They take longest, so the name sorts early: go test starts packages in that order.
package apitest
