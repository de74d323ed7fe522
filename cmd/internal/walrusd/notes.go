package walrusd

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/p2p"
)

// noteInterval is how often the members' addresses in the notes are brought up to date.
const noteInterval = time.Minute

// A noteWriter records in the notes (datadir.Note) which network the node serves, for readHistory.
type noteWriter struct {
	host       *p2p.Host
	served     datadir.Served
	newNetwork foundingConsent
	// warned is set once the operator has been told that the notes do not protect the node.
	warned bool
}

// start writes the notes, and keeps them up to date until stop is called.
func (k *noteWriter) start(state *chain.State) (stop func()) {
	k.served.Network, k.served.PeerID = state.Network.String(), k.host.ID().String()
	k.served.Shared = slices.ContainsFunc(state.Others, func(m chain.Member) bool { return m.Retired && m.PeerID != k.host.ID() })
	changed := k.host.MembersChanged()
	k.write()
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		for ctx.Err() == nil {
			select {
			case <-changed:
			case <-time.After(noteInterval):
			case <-ctx.Done():
			}
			changed = k.host.MembersChanged()
			k.write()
		}
	}()
	return func() {
		cancel()
		<-done
	}
}

// write updates every note. A failure is only logged, since a node must start on a full or read-only disk.
func (k *noteWriter) write() {
	s := &k.served
	s.Shared, s.Members = s.Shared || len(k.host.KnownPeers()) > 0, memberAddrs(k.host)

	files, failure := datadir.StateNotes(s.Dir, s.PeerID)
	outsideDir := false
	for _, file := range files {
		err := file.Record(*s, uint32(k.newNetwork))
		if outsideDir = outsideDir || err == nil && !s.Dir.Contains(file.Path); err != nil {
			failure = err
		}
	}
	// A key's directory is often read-only, so a failure to write the note there gets no warning.
	beside, err := datadir.NoteBeside(s.KeyFile)
	if err == nil {
		err = beside.Record(*s, uint32(k.newNetwork))
	}
	if err != nil {
		log.Debugf("no note beside the key: %v", err)
	} else if !s.Dir.Contains(beside.Path) {
		outsideDir = true
	}

	if failure == nil && s.Shared && !outsideDir {
		failure = errors.New("the state directory is inside the data directory")
	}
	if failure != nil && !k.warned {
		k.warned = true
		log.Warnf("cannot keep a note of this node's network in the state directory (%v), so if its data directory is ever empty at a start, "+
			"it may found a new network; set XDG_STATE_HOME to a directory that it can write, on another disk", failure)
	}
}
