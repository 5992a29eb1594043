package main

import (
	"embed"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

//go:embed peer
var peerSource embed.FS

// programs is the executables that run workloads.
type programs struct {
	self    string
	peer    string // empty without g++
	grpc    string
	boost   bool
	missing string // what to install for the sides that cannot run
}

// build compiles the command and the worker for gRPC in dir, and the C++ program as far as this machine can.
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
	if _, err := exec.LookPath("g++"); err != nil {
		p.missing = "g++ was not found, so the glibc and Boost sides are left out: install g++ and libboost-dev"
		return p, nil
	}
	probe := exec.Command("g++", "-E", "-x", "c++", "-")
	probe.Stdin = strings.NewReader("#include <boost/version.hpp>\n")
	if p.boost = probe.Run() == nil; !p.boost {
		p.missing = "Boost was not found, so its sides are left out: install libboost-dev"
	}
	if err := os.CopyFS(dir, peerSource); err != nil {
		return p, err
	}
	sources, err := fs.Glob(peerSource, "peer/*.cpp")
	if err != nil {
		return p, err
	}
	p.peer = filepath.Join(dir, "peer", "peer")
	compile := exec.Command("g++", append([]string{"-O2", "-std=c++17", "-Wall", "-pthread", "-o", p.peer}, append(sources, "-lrt")...)...)
	compile.Dir = dir
	if out, err := compile.CombinedOutput(); err != nil {
		return p, fmt.Errorf("building the C++ program: %w\n%s", err, out)
	}
	return p, nil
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

func (p programs) canRun(s side) bool { return s.peer == "" || p.peer != "" && (p.boost || !s.boost) }
