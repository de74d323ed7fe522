package survey

import (
	"fmt"
	"strings"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/protocols"
)

// A node's report can be wrong, so following this advice must never lose data.
const (
	// UnreadableAdvice is the way out when a certified blob cannot be read.
	UnreadableAdvice = "Start every node that is down, retired ones too, and check their disks and block lists. " +
		"Delete no data directory: `walrusd salvage DIR... --out OUT` gets blobs out of those of nodes that cannot run. " +
		"If you have the original, store it again with --force"

	setAsideAdvice = "They may be the last copy, so keep the data directory"
	freeAdvice     = "; if you are sure that they are not wanted, `walrusd free` gives them up for good"
	fullAdvice     = "it has no room for slivers that it should hold, and refuses writes; it still serves reads. " +
		"Raise its --capacity, free disk space beyond its --reserve (delete nothing in its data directory), or give it a smaller stake. " +
		"A new stake counts only from the next epoch; if the node holds up an epoch change, `walrus advance-epoch` says what ends it"
)

// ExpiryAdvice says how to stop blobs from expiring.
func ExpiryAdvice(state *chain.State) string {
	const which = "`walrus list-blobs` shows which are yours; "
	switch {
	case state.CanKeep() == nil:
		return which + "`walrus keep` renews a blob for good, and `walrus extend` for a time"
	case state.Rules == 0:
		return which + "`walrus extend` buys them more epochs"
	}
	return which + "`walrus extend` renews a blob for a time, and `walrus keep` for good once the founder has run `walrus upgrade-network`"
}

// Full reports whether a node refuses writes for lack of room. A node of the first release does not set
// Disk.Full, so its stored bytes are compared with its capacity.
func Full(h *protocols.Health) bool {
	return h.Disk.Full || h.Disk.Capacity > 0 && h.Disk.StoredBytes >= h.Disk.Capacity
}

// Unreadable returns how many certified blobs a node could not read from the
// network, and the IDs of those that it names.
func Unreadable(h *protocols.Health) (blobs int64, ids []string) {
	for _, blob := range h.Healing.Next {
		if blob.Lost || blob.Unreadable {
			ids = append(ids, blob.BlobID)
		}
	}
	return max(h.UnreadableBlobs, int64(len(ids))), ids
}

// Status sums a node up in one word: "forked" or "full" if it is, and else the status that it reports.
func Status(h *protocols.Health) string {
	switch {
	case h.Chain.Fork != "":
		return "forked"
	case Full(h):
		return "full"
	}
	return string(h.Status)
}

// Topic is the subject of a Finding, as a heading.
type Topic string

// The topics, the gravest first.
const (
	TopicFork       Topic = "Forked"
	TopicUnreadable Topic = "Unreadable"
	TopicChain      Topic = "Chain"
	TopicFull       Topic = "Full"
	TopicSetAside   Topic = "Set aside"
	TopicWarning    Topic = "Warning"
)

// Finding is something in a node's report that its operator should know.
type Finding struct {
	Topic Topic `json:"topic"`
	// Grave says that blobs cannot be read, or are in danger.
	Grave bool `json:"grave"`
	// Bytes, unless zero, is a size with which the text begins.
	Bytes int64  `json:"bytes"`
	Text  string `json:"text"`
}

// Describe returns the whole text, with Bytes as size writes it.
func (f Finding) Describe(size func(int64) string) string {
	if f.Bytes == 0 {
		return f.Text
	}
	return size(f.Bytes) + " " + f.Text
}

// Findings lists what needs attention in a node's report.
func Findings(h *protocols.Health) (found []Finding) {
	if h.Chain.Fork != "" {
		found = append(found, Fork(h.Chain.Fork))
	}
	if blobs, ids := Unreadable(h); blobs > 0 {
		text := fmt.Sprintf("at its last attempt it could not read %s from the network", count(blobs, "certified blob"))
		if int64(len(ids)) == blobs {
			text += ": " + List(ids)
		} else if len(ids) > 0 {
			text += ", among them " + List(ids)
		}
		found = append(found, Finding{Topic: TopicUnreadable, Grave: true, Text: text})
	}
	if h.Chain.Error != "" && h.Chain.Fork == "" {
		found = append(found, Finding{Topic: TopicChain, Text: h.Chain.Error})
	}
	if h.Chain.CannotVote != "" {
		found = append(found, Finding{Topic: TopicWarning, Text: "it cannot vote: " + h.Chain.CannotVote})
	}
	if Full(h) {
		found = append(found, Finding{Topic: TopicFull, Text: fullAdvice})
	}
	found = append(found, SetAside(h.SetAside)...)
	for _, warning := range h.Warnings {
		found = append(found, Finding{Topic: TopicWarning, Text: warning})
	}
	return found
}

// Fork is the finding for a node's report of a fork.
func Fork(report string) Finding {
	return Finding{Topic: TopicFork, Grave: true, Text: strings.TrimPrefix(report, chain.ErrForked.Error()+": ")}
}

// SetAside has a finding for each kind of bytes that a node has set aside.
func SetAside(aside protocols.SetAsideHealth) (found []Finding) {
	add := func(bytes int64, text string) {
		if bytes > 0 {
			found = append(found, Finding{Topic: TopicSetAside, Bytes: bytes, Text: text})
		}
	}
	add(aside.UnlistedBytes, fmt.Sprintf("of %s that the chain stopped listing without saying why; they are served again if the right ledger comes back, and freed when their last known lifetime ends", count(aside.UnlistedBlobs, "blob")))
	add(aside.LeavingBytes, "of shards whose new owners have not confirmed them; keep the node running, and see that those owners are up and have room")
	add(aside.UnreadableBytes, "that failed their last read; check the disk and its mount, and the node reads them again by itself")
	add(aside.Bytes-aside.UnlistedBytes-aside.LeavingBytes-aside.UnreadableBytes, "for a reason that this release does not know")
	if len(found) > 0 {
		found[len(found)-1].Text += ". " + setAsideAdvice
		if aside.UnlistedBytes > 0 {
			found[len(found)-1].Text += freeAdvice
		}
	}
	return found
}
