package main

import (
	"fmt"
	"net/http"
	"os"
	"syscall"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmnet"
)

func serve(name string) error {
	s, err := waitq.FromFile(os.NewFile(3, "segment"))
	if err != nil {
		return err
	}
	defer s.Close()
	l, err := shmnet.Listen(s, address) // a dead server's name is free at once: there is no socket file to remove
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /hello/{guest}", func(w http.ResponseWriter, r *http.Request) {
		guest := r.PathValue("guest")
		if name == doomed && guest == fatalGuest {
			_ = syscall.Kill(os.Getpid(), syscall.SIGKILL) // does not return
		}
		fmt.Fprintf(w, "hello, %s, from the %s server\n", guest, name)
	})
	return (&http.Server{Handler: mux, ReadHeaderTimeout: time.Minute}).Serve(l)
}
