package main

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
)

// A library is something beyond glibc that a C++ side needs, and that this machine may lack.
type library struct {
	name, packages string
	header         string // it is installed if this is found
	includes       string // a pattern for the folder of its headers, if the compiler does not look there
	daemon         string
	folder         string // under peer, with a program of its own; otherwise it is part of the common one
	link           []string
}

var (
	boost   = &library{name: "Boost", packages: "libboost-dev", header: "boost/version.hpp"}
	zeroMQ  = &library{name: "ZeroMQ", packages: "libzmq3-dev", header: "zmq.h", folder: "zeromq", link: []string{"-lzmq"}}
	iceoryx = &library{
		name: "iceoryx 2.0", packages: "iceoryx libiceoryx-posh-dev", daemon: roudiProgram,
		header: "iceoryx_posh/iceoryx_posh_deployment.hpp", includes: "/usr/include/iceoryx/v2.0.*",
		folder: "iceoryx", link: []string{"-liceoryx_posh", "-liceoryx_hoofs", "-liceoryx_platform"},
	}
	// glibc is the library of a side that names none.
	glibc = &library{name: "glibc", packages: "libc6-dev", header: "features.h"}
)

func (l *library) flags() (flags []string) {
	folders, _ := filepath.Glob(l.includes) // the pattern is sound
	for _, folder := range folders {
		flags = append(flags, "-isystem", folder)
	}
	return flags
}

// find returns an error that says what to install, if l's sides cannot run.
func (l *library) find() error {
	lacks := func(what, packages string) error {
		return fmt.Errorf("%s was not found, so the sides that use %s are left out: sudo apt-get install %s", what, l.name, packages)
	}
	if _, err := exec.LookPath("g++"); err != nil {
		return lacks("g++", "g++ "+l.packages)
	}
	probe := exec.Command("g++", append(l.flags(), "-E", "-x", "c++", "-")...)
	probe.Stdin = strings.NewReader("#include <" + l.header + ">\n")
	if probe.Run() != nil {
		return lacks(l.header, l.packages)
	}
	if _, err := exec.LookPath(l.daemon); l.daemon != "" && err != nil {
		return lacks(l.daemon, l.packages)
	}
	return nil
}
