package main

import (
	"os"
	"testing"
)

func TestMain(m *testing.M) {
	if os.Getenv(serverVariable) != "" {
		main()
		return
	}
	m.Run()
}

func Example() {
	main()
	// Output:
	// hello, Alice, from the first server
	// hello, Bob, from the first server
	// hello, Carol, from the second server
	// hello, Dave, from the second server
}
