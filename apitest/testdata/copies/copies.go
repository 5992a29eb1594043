// Package copies holds mistakes that go vet must report.
package copies

import "github.com/waitq/waitq"

func copyHead(waitq.Head)       {}
func copyQueue(waitq.Queue)     {}
func copyEntry(waitq.Entry)     {}
func copySegment(waitq.Segment) {}
