package shmnet_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log"
	"math/big"
	"net"
	"net/http"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/remote"
	"github.com/waitq/waitq/shmnet"
)

// dialect is a way to speak HTTP.
type dialect struct {
	major int
	tls   bool
}

var dialects = map[string]dialect{"http1": {1, false}, "http1+tls": {1, true}, "h2c": {2, false}, "h2": {2, true}}

func (d dialect) protocols() *http.Protocols {
	var p http.Protocols
	p.SetHTTP1(d.major == 1)
	p.SetHTTP2(d.major == 2 && d.tls)
	p.SetUnencryptedHTTP2(d.major == 2 && !d.tls)
	return &p
}

// tlsConfig serves both sides. Its key is fixed, so each process makes the same certificate.
func tlsConfig(t require.TestingT) *tls.Config {
	key := ed25519.NewKeyFromSeed(noise(ed25519.SeedSize))
	template := &x509.Certificate{SerialNumber: big.NewInt(1), DNSNames: []string{service}, NotBefore: longAgo, NotAfter: longAgo.AddDate(999, 0, 0)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	require.NoError(t, err)
	leaf, err := x509.ParseCertificate(der)
	require.NoError(t, err)
	config := &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}}, RootCAs: x509.NewCertPool()}
	config.RootCAs.AddCert(leaf)
	return config
}

// httpServer takes a dialect, and the name of a timeout to make short. It hears "release", which lets
// the handlers that wait go on, and before that perhaps "shut down".
var httpServer = newRole("http server", func(c *testproc.Child, s *waitq.Segment) {
	d, release := dialects[c.Args[1]], make(chan struct{})
	server := &http.Server{
		Handler: httpRoutes(c, release), Protocols: d.protocols(), ErrorLog: log.New(io.Discard, "", 0),
		ReadTimeout: time.Hour, WriteTimeout: time.Hour, // so that every request moves the deadlines
	}
	switch c.Args[2] {
	case "header":
		server.ReadHeaderTimeout = moment
	case "idle":
		server.IdleTimeout = moment
	}
	serve := server.Serve
	if d.tls {
		server.TLSConfig = tlsConfig(c)
		serve = func(l net.Listener) error { return server.ServeTLS(l, "", "") }
	}
	l, served := listen(c, s), make(chan error)
	go func() { served <- serve(l) }()
	c.Say("listening")

	if c.Hear() == "release" {
		close(release)
		select {}
	}
	var shutdown sync.WaitGroup
	shutdown.Go(func() { require.NoError(c, server.Shutdown(context.Background())) })
	c.Say("%v", <-served)
	c.Hear()
	close(release)
	shutdown.Wait()
})

func httpRoutes(c *testproc.Child, release <-chan struct{}) http.Handler {
	mux := http.NewServeMux()
	flood := func(w io.Writer) (err error) {
		for err == nil {
			_, err = w.Write(overflow)
		}
		return err
	}
	mux.HandleFunc("/pid", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, os.Getpid()) })
	mux.HandleFunc("/echo", func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		require.NoError(c, err)
		require.NoError(c, errorOf(w.Write(body)))
	})
	mux.HandleFunc("/hold", func(w http.ResponseWriter, r *http.Request) {
		c.Say("holding")
		select {
		case <-release:
			require.NoError(c, errorOf(w.Write(overflow)))
		case <-r.Context().Done():
			c.Say("canceled")
		}
	})
	mux.HandleFunc("/stall", func(w http.ResponseWriter, r *http.Request) {
		require.NoError(c, errorOf(w.Write(overflow[:20_000]))) // so few that its ring does not depend on the reader's pace
		require.NoError(c, http.NewResponseController(w).Flush())
		<-r.Context().Done()
	})
	mux.HandleFunc("/flood", func(w http.ResponseWriter, _ *http.Request) {
		_ = flood(w) // the only way out
		c.Say("cut off")
	})
	mux.HandleFunc("/read-timeout", func(w http.ResponseWriter, r *http.Request) {
		require.NoError(c, http.NewResponseController(w).SetReadDeadline(time.Now().Add(moment)))
		require.ErrorIs(c, errorOf(io.ReadAll(r.Body)), os.ErrDeadlineExceeded)
		c.Say("timed out")
	})
	mux.HandleFunc("/write-timeout", func(w http.ResponseWriter, r *http.Request) {
		control := http.NewResponseController(w)
		require.NoError(c, control.Flush())
		<-release
		require.NoError(c, control.SetWriteDeadline(time.Now().Add(moment)))
		// The write that fails also closes, for which TLS waits up to five seconds unless the client reads.
		told := make(chan struct{})
		context.AfterFunc(r.Context(), func() { c.Say("cut off"); close(told) })
		err := flood(w)
		<-told
		c.Say("timed out: %t", errors.Is(err, os.ErrDeadlineExceeded))
	})
	return mux
}

// site is an HTTP client, and the process that serves it.
type site struct {
	*testing.T
	dialect
	segment *waitq.Segment
	server  *testproc.Process
	args    []string
	client  *http.Client
	dials   atomic.Int64
}

func newSite(t *testing.T, dialectName, shortTimeout string) *site {
	s := &site{T: t, dialect: dialects[dialectName], segment: newSegment(t)}
	s.args = []string{s.segment.Path(), dialectName, shortTimeout}
	s.client = &http.Client{Transport: &http.Transport{
		Protocols: s.protocols(), TLSClientConfig: tlsConfig(t),
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			s.dials.Add(1)
			return shmnet.Dial(ctx, s.segment, service)
		},
	}}
	t.Cleanup(s.client.CloseIdleConnections)
	s.startServer()
	return s
}

func (s *site) startServer() {
	s.server = httpServer.Start(s.T, s.args...)
	s.server.Expect("listening")
}

func eachDialect(t *testing.T, shortTimeout string, test func(*site)) {
	t.Parallel()
	for name := range dialects {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(newSite(t, name, shortTimeout))
		})
	}
}

// request is a GET, or a POST if it has a body.
func (s *site) request(ctx context.Context, path string, body io.Reader) (*http.Response, error) {
	method, scheme := http.MethodGet, "http://"
	if body != nil {
		method = http.MethodPost
	}
	if s.tls {
		scheme = "https://"
	}
	request, err := http.NewRequestWithContext(ctx, method, scheme+service+path, body)
	if err != nil {
		return nil, err
	}
	response, err := s.client.Do(request)
	if err == nil {
		assert.Equal(s, http.StatusOK, response.StatusCode)
		assert.Equal(s, s.dialect, dialect{response.ProtoMajor, response.TLS != nil})
	}
	return response, err
}

// fetch starts a request, and returns what waits for the whole response.
func (s *site) fetch(ctx context.Context, path string, body io.Reader) func() ([]byte, error) {
	var reply []byte
	var err error
	var done sync.WaitGroup
	done.Go(func() {
		var response *http.Response
		if response, err = s.request(ctx, path, body); err == nil {
			defer response.Body.Close()
			reply, err = io.ReadAll(response.Body)
		}
	})
	return func() ([]byte, error) { done.Wait(); return reply, err }
}

// stream returns the body of a response that has begun.
func (s *site) stream(ctx context.Context, path string) io.Reader {
	s.Helper()
	response, err := s.request(ctx, path, nil)
	require.NoError(s, err)
	s.Cleanup(func() { _ = response.Body.Close() })
	return response.Body
}

// answers requires an answer from the present server.
func (s *site) answers() {
	s.Helper()
	pid, err := s.fetch(testproc.Context(s), "/pid", nil)()
	require.NoError(s, err)
	require.Equal(s, strconv.Itoa(s.server.PID()), string(pid))
}

func TestHTTPKeepsItsConnectionAndCarriesLargeBodies(t *testing.T) {
	eachDialect(t, "", func(s *site) {
		for range 10 {
			s.answers()
		}
		assert.EqualValues(s, 1, s.dials.Load())

		bodies := [][]byte{noise(1), noise(70_001), overflow, noise(3<<20 + 1)}
		var replies []func() ([]byte, error)
		for _, body := range bodies {
			replies = append(replies, s.fetch(testproc.Context(s), "/echo", bytes.NewReader(body)))
		}
		for i, wait := range replies {
			reply, err := wait()
			require.NoError(s, err)
			sameBytes(s, bodies[i], reply)
		}
	})
}

func TestHTTPCancellationReachesTheHandler(t *testing.T) {
	eachDialect(t, "", func(s *site) {
		ctx, cancel := context.WithCancel(testproc.Context(s))
		held := s.fetch(ctx, "/hold", nil)
		s.server.Expect("holding")
		cancel()
		assert.ErrorIs(s, errorOf(held()), context.Canceled)
		s.server.Expect("canceled")

		ctx, cancel = context.WithCancel(testproc.Context(s))
		body := s.stream(ctx, "/flood")
		cancel()
		assert.Error(s, errorOf(io.Copy(io.Discard, body)))
		s.server.Expect("cut off")
		s.answers()
	})
}

func TestHTTPServerDropsASilentClient(t *testing.T) {
	eachDialect(t, "header", func(s *site) {
		c := dial(s, s.segment)
		require.NoError(s, c.SetDeadline(time.Now().Add(testproc.Patience)))
		assert.Equal(s, "EOF", verdict(errorOf(c.Read(make([]byte, 1)))))
	})
}

func TestHTTPServerDropsAnIdleClient(t *testing.T) {
	t.Parallel()
	c := dial(t, newSite(t, "http1", "idle").segment)
	require.NoError(t, c.SetDeadline(time.Now().Add(testproc.Patience)))
	require.NoError(t, errorOf(io.WriteString(c, "GET /pid HTTP/1.1\r\nHost: service\r\n\r\n")))
	reply, err := io.ReadAll(c)
	require.NoError(t, err)
	assert.Contains(t, string(reply), "200 OK")
	assert.NotContains(t, string(reply), "Connection: close")
}

func TestHTTPHandlersTimeOut(t *testing.T) {
	eachDialect(t, "", func(s *site) {
		unsent, sender := io.Pipe()
		upload := s.fetch(testproc.Context(s), "/read-timeout", unsent)
		s.server.Expect("timed out")
		require.NoError(s, sender.Close())
		_, _ = upload() // the answer races with the failure to send the rest

		unread := s.stream(testproc.Context(s), "/write-timeout")
		s.server.Say("release")
		s.server.Expect("cut off")
		err := errorOf(io.Copy(io.Discard, unread))
		s.server.Expect("timed out: true")
		assert.Error(s, err)
		assert.NotErrorIs(s, err, context.DeadlineExceeded)
		s.answers()
	})
}

func TestHTTPShutdownFinishesItsRequests(t *testing.T) {
	eachDialect(t, "", func(s *site) {
		held := s.fetch(testproc.Context(s), "/hold", nil)
		s.server.Expect("holding")
		s.answers() // which leaves HTTP/1 an idle connection
		s.server.Say("shut down")
		s.server.Expect(http.ErrServerClosed.Error())
		testproc.Eventually(s, "the listener closes", func() bool { return len(s.segment.Objects()) == 0 }) // Serve may return first
		assert.ErrorIs(s, errorOf(shmnet.Dial(s.Context(), s.segment, service)), syscall.ECONNREFUSED)

		s.server.Say("release")
		reply, err := held()
		require.NoError(s, err)
		sameBytes(s, overflow, reply)
		s.server.Wait()
	})
}

// Each server dies with one connection idle, and one in the middle of a response.
func TestHTTPClientOutlivesAHundredServers(t *testing.T) {
	t.Parallel()
	s := newSite(t, "http1", "")
	remote.RequireNoGrowth(t, s.segment.Path(), 100, func(round int) {
		if round > 0 {
			s.startServer()
		}
		s.answers()
		body := s.stream(testproc.Context(t), "/stall")
		require.NoError(t, errorOf(io.CopyN(io.Discard, body, 20_000)))
		s.answers()
		s.server.Kill()
		require.ErrorIs(t, errorOf(io.Copy(io.Discard, body)), syscall.ECONNRESET)
	})
}
