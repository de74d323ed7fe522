package gather

import (
	"fmt"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	causesKept  = 32
	causesShown = 3
)

// Causes keeps the first failure of each of a bounded number of peers.
type Causes struct {
	peers []peer.ID
	errs  []error
}

// Add notes a peer's failure.
func (c *Causes) Add(id peer.ID, err error) {
	if len(c.peers) < causesKept && !slices.Contains(c.peers, id) {
		c.peers, c.errs = append(c.peers, id), append(c.errs, err)
	}
}

// Errors returns the failures.
func (c Causes) Errors() []error { return c.errs }

// String gives the first few failures, on one line.
func (c Causes) String() string {
	var parts []string
	for i, err := range c.errs[:min(len(c.errs), causesShown)] {
		line, _, _ := strings.Cut(err.Error(), "\n")
		parts = append(parts, fmt.Sprintf("node %s: %s", c.peers[i], line))
	}
	if len(c.errs) > causesShown {
		parts = append(parts, "and more")
	}
	return strings.Join(parts, "; ")
}

// Shortage says that too few shards answered with good bytes.
type Shortage struct {
	// What is "metadata", "slivers" or "symbols".
	What             string
	Answered, Needed int
	// Unheard counts the shards whose holders neither delivered nor said that
	// they hold nothing.
	Unheard int
	// Silent divides Unheard among those holders.
	Silent map[peer.ID]int
	Causes Causes
}

func (s *Shortage) Error() string {
	text := fmt.Sprintf("%d shards answered with %s, and %d are needed", s.Answered, s.What, s.Needed)
	if causes := s.Causes.String(); causes != "" {
		text += " (" + causes + ")"
	}
	return text
}

// shortage describes a job that needed that many shards, or is nil if it has them.
func (j *job) shortage(what string, needed int, causes Causes) error {
	if j.missing() == 0 {
		return nil
	}
	short := &Shortage{What: what, Answered: needed - j.missing(), Needed: needed, Silent: j.unheard, Causes: causes}
	for _, shards := range j.unheard {
		short.Unheard += shards
	}
	return short
}
