package node

import (
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/walrusd/walrusd/internal/ownership"
)

// ownersRecheck is how long a look at the owners of the node's files holds. It costs two system calls for each file.
const ownersRecheck = 5 * time.Second

// ownerCheck knows which of its own files the node may not use, as after a run with sudo.
type ownerCheck struct {
	mu      sync.Mutex // guards checked and faults
	checked time.Time
	faults  []ownership.Fault
}

func (n *Node) ownerFaults() []ownership.Fault {
	c := &n.owners
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.checked) > ownersRecheck {
		c.faults, c.checked = ownership.Me().CheckDataDir(n.config.Dir), time.Now()
	}
	return c.faults
}

func (n *Node) hasOwnerFaults() bool { return len(n.ownerFaults()) > 0 }

// ownerWarnings are for the health report. Any peer may read that, so they name no path and no user.
func (n *Node) ownerWarnings() []string {
	var names []string
	for _, fault := range n.ownerFaults() {
		names = append(names, filepath.Base(fault.Top))
	}
	if names == nil {
		return nil
	}
	return []string{fmt.Sprintf("this node may not use some of its own files (%s), as after a start with sudo. Delete nothing: `walrusd doctor` on its machine gives the chown that mends it",
		strings.Join(names, ", "))}
}
