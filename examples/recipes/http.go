package recipes

import (
	"context"
	"net"
	"net/http"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmnet"
)

func serveHTTP(seg *waitq.Segment, handler http.Handler) error {
	listener, err := shmnet.Listen(seg, "api")
	if err != nil {
		return err
	}
	return http.Serve(listener, handler)
}

// newClient returns a client that sends every request to "api", whatever the URL's host.
func newClient(seg *waitq.Segment) *http.Client {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return shmnet.Dial(ctx, seg, "api")
	}
	return &http.Client{Transport: &http.Transport{DialContext: dial}}
}
