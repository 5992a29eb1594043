//go:build containers

package containers

import (
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// allowed is what Go, waitq and runc's last steps call. Docker's default profile allows each of these, and many more.
var allowed = strings.Fields(`
	arch_prctl execve exit exit_group getpid getppid gettid getpgid getpgrp setsid wait4 waitid prctl prlimit64 getrlimit
	getuid geteuid getgid getegid uname sysinfo getrandom pidfd_open pidfd_send_signal
	kill tgkill rt_sigaction rt_sigprocmask rt_sigreturn sigaltstack signalfd4 restart_syscall
	mmap munmap mprotect madvise mincore membarrier memfd_create
	futex futex_waitv get_robust_list set_robust_list sched_yield sched_getaffinity nanosleep clock_gettime
	epoll_create1 epoll_ctl epoll_pwait epoll_wait eventfd2 ppoll pipe2 socketpair sendmsg
	openat close read write pread64 pwrite64 lseek dup3 fcntl flock ioctl fallocate ftruncate
	fstat newfstatat statfs fstatfs faccessat faccessat2 getcwd getdents64 readlinkat linkat unlinkat fchmod utimensat
`)

// newCalls are those that older profiles refuse.
var newCalls = []string{"membarrier", "futex_waitv"}

const newNamespaces = unix.CLONE_NEWNS | unix.CLONE_NEWCGROUP | unix.CLONE_NEWUTS | unix.CLONE_NEWIPC |
	unix.CLONE_NEWUSER | unix.CLONE_NEWPID | unix.CLONE_NEWNET

// filter has the rules of Docker's default profile, and a shorter list.
func filter(without []string) seccomp {
	names := slices.DeleteFunc(slices.Clone(allowed), func(name string) bool { return slices.Contains(without, name) })
	return seccomp{Default: refuse, Rules: []rule{
		{Names: names, Action: allow},
		{Names: []string{"clone"}, Action: allow, Args: []condition{{Op: "SCMP_CMP_MASKED_EQ", Mask: newNamespaces}}},
		// A filter cannot read its flags, so callers are sent back to clone.
		{Names: []string{"clone3"}, Action: refuse, Errno: int(unix.ENOSYS)},
	}}
}
