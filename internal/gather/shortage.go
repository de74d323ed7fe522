package gather

import (
	"fmt"
	"slices"
	"strings"

	"github.com/walrusd/walrusd/chain"
)

const (
	causesKept  = 32
	causesShown = 3
)

// Causes keeps the first failure of each of a bounded number of nodes.
type Causes struct {
	nodes []chain.Member
	errs  []error
}

// Add notes a node's failure.
func (c *Causes) Add(node chain.Member, err error) {
	if len(c.nodes) < causesKept && !slices.ContainsFunc(c.nodes, func(m chain.Member) bool { return m.ID == node.ID }) {
		c.nodes, c.errs = append(c.nodes, node), append(c.errs, err)
	}
}

// Errors returns the failures.
func (c Causes) Errors() []error { return c.errs }

// String gives the first few failures, on one line.
func (c Causes) String() string {
	var parts []string
	for i, err := range c.errs[:min(len(c.errs), causesShown)] {
		line, _, _ := strings.Cut(err.Error(), "\n")
		parts = append(parts, fmt.Sprintf("node %s: %s", nameOf(c.nodes[i]), line))
	}
	if len(c.errs) > causesShown {
		parts = append(parts, "and more")
	}
	return strings.Join(parts, "; ")
}

// Symbols is the Shortage.What of a recovery.
const Symbols = "symbols"

// Shortage says that too few shards answered with good bytes.
type Shortage struct {
	// What names what was asked for, such as "metadata" or Symbols.
	What             string
	Answered, Needed int
	// Unanswered counts the shards whose holders neither delivered nor said that
	// they hold nothing.
	Unanswered int
	// Silent has, for each of those holders, its share of Unanswered.
	Silent map[chain.NodeID]int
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
	short := &Shortage{What: what, Answered: needed - j.missing(), Needed: needed, Silent: j.unanswered, Causes: causes}
	for _, shards := range j.unanswered {
		short.Unanswered += shards
	}
	return short
}
