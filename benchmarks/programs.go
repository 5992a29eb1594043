package main

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
)

//go:embed peer
var peerSource embed.FS

// programs is the executables that run workloads.
type programs struct {
	self    string
	grpc    string
	peers   map[*library]string
	missing map[*library]error // what to install for the sides that cannot run
}

// build compiles the command and the worker for gRPC in dir, and the C++ programs as far as this machine can.
func build(dir string) (p programs, err error) {
	if p.self, err = os.Executable(); err != nil {
		return p, err
	}
	command := filepath.Join(dir, "waitq")
	if out, err := exec.Command("go", "build", "-o", command, "github.com/waitq/waitq/cmd/waitq").CombinedOutput(); err != nil {
		return p, fmt.Errorf("building the command, which needs the module's folder: %w\n%s", err, out)
	}
	if err := os.Setenv(commandVariable, command); err != nil {
		return p, err
	}
	if p.grpc, err = buildForGRPC(dir); err != nil {
		return p, err
	}
	err = p.buildPeers(dir, glibc, boost, iceoryx, zeroMQ)
	return p, err
}

// buildPeers compiles the C++ programs for those of the libraries that are installed.
func (p *programs) buildPeers(dir string, libraries ...*library) error {
	if err := os.CopyFS(dir, peerSource); err != nil {
		return err
	}
	p.peers, p.missing = map[*library]string{}, map[*library]error{}
	var wg sync.WaitGroup
	errs, begun := make([]error, len(libraries)), map[string]bool{}
	for i, l := range libraries {
		if err := l.find(); err != nil {
			p.missing[l] = err
			continue
		}
		program := filepath.Join(dir, "peer", l.folder, "peer")
		if p.peers[l] = program; !begun[program] {
			begun[program] = true
			wg.Go(func() { errs[i] = compilePeer(dir, program, l) })
		}
	}
	wg.Wait()
	return errors.Join(errs...)
}

func compilePeer(dir, program string, l *library) error {
	sources, err := fs.Glob(peerSource, filepath.Join("peer", l.folder, "*.cpp"))
	if err != nil {
		return err
	}
	if l.folder != "" {
		sources = append(sources, "peer/main.cpp")
	}
	flags := []string{"-O2", "-std=c++17", "-Wall", "-pthread", "-o", program}
	compile := exec.Command("g++", slices.Concat(flags, l.flags(), sources, l.link, []string{"-lrt"})...)
	compile.Dir = dir
	if out, err := compile.CombinedOutput(); err != nil {
		return fmt.Errorf("building the C++ program for %s: %w\n%s", l.name, err, out)
	}
	return nil
}

// buildForGRPC compiles the worker that lies in a module of its own.
func buildForGRPC(dir string) (string, error) {
	root, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}").Output()
	if err != nil {
		return "", fmt.Errorf("finding the module's folder: %w", err)
	}
	program := filepath.Join(dir, "grpc")
	compile := exec.Command("go", "build", "-o", program, "./worker")
	compile.Dir = filepath.Join(strings.TrimSpace(string(root)), "interop")
	if out, err := compile.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building the worker for gRPC: %w\n%s", err, out)
	}
	return program, nil
}

// lacks says what to install, if a side cannot run.
func (p programs) lacks(s side) error {
	if s.peer == "" {
		return nil
	}
	return p.missing[s.needs()]
}
