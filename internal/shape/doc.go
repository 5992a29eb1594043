// Package shape declares what the packages above waitq keep in a segment, so that the waitq
// command can read it too. docs/format-sync.md, format-data.md and format-net.md list the structures field by field.
//
// A released field never moves. Blank fields are reserved: written as zero, and never read.
// A method named State only loads, so it works on a read-only mapping and survives damage. It takes
// no lock, so its result may mix moments, and it names peers whether or not they are alive.
package shape
