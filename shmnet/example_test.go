package shmnet_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmnet"
)

// The two ends are mostly in different processes, which each open the segment by name, with [waitq.Open].
func Example() {
	s, err := waitq.Anonymous()
	if err != nil {
		panic(err)
	}
	defer s.Close()

	l, err := shmnet.Listen(s, "greeter")
	if err != nil {
		panic(err)
	}
	defer l.Close()
	go func() {
		for {
			c, err := l.Accept()
			if err != nil {
				return // the listener has been closed
			}
			fmt.Fprintln(c, "hello from", c.LocalAddr())
			_ = c.Close()
		}
	}()

	c, err := shmnet.Dial(context.Background(), s, "greeter")
	if err != nil {
		panic(err)
	}
	defer c.Close()
	greeting, err := io.ReadAll(c)
	if err != nil {
		panic(err)
	}
	fmt.Printf("%s", greeting)
	// Output: hello from greeter
}

// An HTTP server needs only the listener, and a client only a DialContext.
func Example_http() {
	s, err := waitq.Anonymous()
	if err != nil {
		panic(err)
	}
	defer s.Close()

	l, err := shmnet.Listen(s, "api")
	if err != nil {
		panic(err)
	}
	server := &http.Server{
		Handler:           http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, "you asked for ", r.URL.Path) }),
		ReadHeaderTimeout: time.Minute,
	}
	defer server.Close()
	go func() { _ = server.Serve(l) }() // until Close

	client := &http.Client{Transport: &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return shmnet.Dial(ctx, s, "api") },
	}}
	defer client.CloseIdleConnections()
	response, err := client.Get("http://api/status")
	if err != nil {
		panic(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		panic(err)
	}
	fmt.Printf("%s: %s\n", response.Status, body)
	// Output: 200 OK: you asked for /status
}

// CloseWrite marks the end of a request, and leaves the connection open for the reply.
func ExampleConn_CloseWrite() {
	s, err := waitq.Anonymous()
	if err != nil {
		panic(err)
	}
	defer s.Close()

	l, err := shmnet.Listen(s, "shout")
	if err != nil {
		panic(err)
	}
	defer l.Close()
	go func() {
		c, err := l.Accept()
		if err != nil {
			return
		}
		defer c.Close()
		if request, err := io.ReadAll(c); err == nil { // a client that died would give an error
			fmt.Fprintf(c, "%s", bytes.ToUpper(request))
		}
	}()

	c, err := shmnet.Dial(context.Background(), s, "shout")
	if err != nil {
		panic(err)
	}
	defer c.Close()
	if _, err := io.WriteString(c, "is anybody there?"); err != nil {
		panic(err)
	}
	if err := c.CloseWrite(); err != nil {
		panic(err)
	}
	reply, err := io.ReadAll(c)
	if err != nil {
		panic(err)
	}
	fmt.Printf("%s\n", reply)
	// Output: IS ANYBODY THERE?
}
