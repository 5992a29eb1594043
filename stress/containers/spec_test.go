//go:build containers

package containers

// This file is as much of the OCI runtime specification's config.json as the tests use.

type spec struct {
	Version  string  `json:"ociVersion"`
	Hostname string  `json:"hostname"`
	Root     root    `json:"root"`
	Process  process `json:"process"`
	Mounts   []mount `json:"mounts"`
	Linux    linux   `json:"linux"`
}

type root struct {
	Path     string `json:"path"`
	ReadOnly bool   `json:"readonly"`
}

type process struct {
	Args            []string `json:"args"`
	Cwd             string   `json:"cwd"`
	User            user     `json:"user"`
	Capabilities    struct{} `json:"capabilities"` // none, in any set
	NoNewPrivileges bool     `json:"noNewPrivileges"`
}

type user struct {
	UID    int   `json:"uid"`
	GID    int   `json:"gid"`
	Groups []int `json:"additionalGids,omitempty"`
	Umask  int   `json:"umask"`
}

type mount struct {
	Destination string   `json:"destination"`
	Type        string   `json:"type"`
	Source      string   `json:"source"`
	Options     []string `json:"options,omitempty"`
}

type linux struct {
	Namespaces []namespace `json:"namespaces"`
	Cgroup     cgroup      `json:"cgroupsPath"`
	Resources  resources   `json:"resources"`
	Seccomp    seccomp     `json:"seccomp"`
}

type namespace struct {
	Type string `json:"type"`
}

type resources struct {
	Memory memoryLimit `json:"memory,omitzero"`
	CPU    cpuQuota    `json:"cpu,omitzero"`
}

type memoryLimit struct {
	Bytes    int `json:"limit"`
	WithSwap int `json:"swap"`
}

// cpuQuota is in microseconds.
type cpuQuota struct {
	Quota  int `json:"quota"`
	Period int `json:"period"`
}

type seccomp struct {
	Default action `json:"defaultAction"`
	Rules   []rule `json:"syscalls"`
}

type action string

const (
	allow  action = "SCMP_ACT_ALLOW"
	refuse action = "SCMP_ACT_ERRNO" // with EPERM, unless a rule has an Errno
)

type rule struct {
	Names  []string    `json:"names"`
	Action action      `json:"action"`
	Errno  int         `json:"errnoRet,omitzero"`
	Args   []condition `json:"args,omitempty"`
}

type condition struct {
	Index int    `json:"index"`
	Op    string `json:"op"`
	Mask  uint64 `json:"value"`
	Want  uint64 `json:"valueTwo"`
}
