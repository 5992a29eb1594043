// Package interop tests shmnet under gRPC, with the server in another process.
// It is a module of its own, so that waitq does not depend on gRPC.
package interop
