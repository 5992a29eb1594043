package report

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"time"
)

// getentPatience bounds the wait for a directory service that is down.
const getentPatience = 2 * time.Second

var userNames struct {
	sync.Mutex
	byUID map[uint32]string
}

// userName returns a user's name, or else the number. os/user would link cgo and libc into every start.
func userName(uid uint32) string {
	userNames.Lock()
	defer userNames.Unlock()
	if userNames.byUID == nil {
		userNames.byUID = map[uint32]string{}
	}
	if _, ok := userNames.byUID[uid]; !ok {
		userNames.byUID[uid] = lookUpUser(strconv.FormatUint(uint64(uid), 10))
	}
	return userNames.byUID[uid]
}

func lookUpUser(uid string) string {
	passwd, _ := os.ReadFile("/etc/passwd") // a container may have none
	if name := nameIn(string(passwd), uid); name != "" {
		return name
	}
	ctx, cancel := context.WithTimeout(context.Background(), getentPatience)
	defer cancel()
	getent := exec.CommandContext(ctx, "getent", "passwd", uid) // it knows the users of LDAP and the like
	getent.WaitDelay = getentPatience
	passwd, _ = getent.Output()
	return cmp.Or(nameIn(string(passwd), uid), uid)
}

// nameIn finds a UID in the text of a passwd file.
func nameIn(passwd, uid string) string {
	for line := range strings.Lines(passwd) {
		// A line may also be a comment, or one of NIS's + and - rules.
		if f := strings.SplitN(strings.TrimSpace(line), ":", 4); len(f) == 4 && f[2] == uid && strings.IndexAny(f[0], "#+-") != 0 {
			return f[0]
		}
	}
	return ""
}
