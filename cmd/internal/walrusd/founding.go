package walrusd

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/p2p"
)

// foundingConsent is the value of --new-network: 0 without the flag, 1 for the flag alone, or a number. The
// notes record the highest value that a node has run with, and only a higher one allows founding. So a flag
// that is left in a systemd unit or a config file founds one network, and no other at a later boot.
type foundingConsent uint32

func (c *foundingConsent) Type() string { return "bool" }

func (c *foundingConsent) String() string {
	if *c <= 1 {
		return strconv.FormatBool(*c == 1)
	}
	return fmt.Sprint(uint32(*c))
}

func (c *foundingConsent) Set(text string) error {
	if given, err := strconv.ParseBool(text); err == nil {
		if *c = 0; given {
			*c = 1
		}
		return nil
	}
	n, err := strconv.ParseUint(text, 10, 31)
	if err != nil {
		return errors.New("give it alone, or with the number that walrusd has asked for")
	}
	*c = foundingConsent(n)
	return nil
}

func (c foundingConsent) flag() string {
	if c == 1 {
		return "--new-network"
	}
	return fmt.Sprintf("--new-network=%d", c)
}

// A history is what the notes say of a key and of a data directory's path.
type history struct {
	dir     datadir.Dir
	keyFile string
	// peerID is empty if there is no key yet.
	peerID string

	served []datadir.Served
	spent  foundingConsent // the highest --new-network used so far
	// unreadable is the error of a note that exists but cannot be read, and so may name a network.
	unreadable error
}

// peekKey returns the key in a regular file, or nil. It leaves a pipe alone, which can be read only once.
func peekKey(path string) crypto.PrivKey {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return nil
	}
	key, _ := p2p.LoadKey(path) // loading it for the node reports what is wrong
	return key
}

// readHistory reads the notes on dir and on key, which is nil if there is none yet.
func readHistory(dir datadir.Dir, keyFile string, key crypto.PrivKey) history {
	h := history{dir: dir, keyFile: keyFile}
	if key != nil {
		if id, err := peer.IDFromPrivateKey(key); err == nil {
			h.peerID = id.String()
		}
	}
	files, _ := datadir.StateNotes(dir, h.peerID) // without a state directory, none were written there
	if beside, err := datadir.NoteBeside(keyFile); err == nil && h.peerID != "" {
		files = append(files, beside)
	}
	for _, file := range files {
		note, err := file.Read()
		if err != nil {
			h.unreadable = err
		}
		// The note beside a key file may be about another key that had the same file name.
		served := slices.DeleteFunc(note.Served, func(s datadir.Served) bool { return !file.OfDir && s.PeerID != h.peerID })
		if len(served) > 0 {
			h.served, h.spent = append(h.served, served...), max(h.spent, foundingConsent(note.NewNetwork))
		}
	}
	return h
}

// checkFounding refuses to found a network if the notes name one with other members: the directory may be
// empty only because its disk is not mounted.
func (h history) checkFounding(given foundingConsent) error {
	shared := slices.IndexFunc(h.served, func(s datadir.Served) bool { return s.Shared })
	if given > h.spent || shared < 0 && h.unreadable == nil {
		return nil
	}
	var b strings.Builder
	fmt.Fprintf(&b, "will not found a new network in %s, which holds no node's data: ", h.dir)
	if shared < 0 {
		fmt.Fprintf(&b, "a note on the networks that this node has served cannot be read (%v).\n\n", h.unreadable)
		b.WriteString("If its disk is not mounted, mount it and start again. To rejoin a network, add --join and a member's address.\n\n")
	} else {
		b.WriteString(h.wayBack(h.served[shared]))
	}
	if given > 0 {
		fmt.Fprintf(&b, "%s counts only once, and this node has run with it before; remove it from the command line or settings.\n", given.flag())
	}
	fmt.Fprintf(&b, "To found a new, empty network all the same, start once with %s.", (h.spent + 1).flag())
	return errors.New(b.String())
}

func (h history) wayBack(s datadir.Served) string {
	var b strings.Builder
	keyFile := h.keyFile
	if s.PeerID == h.peerID {
		fmt.Fprintf(&b, "this key has served network %s, which has had other members.\n\n", s.Network)
	} else {
		fmt.Fprintf(&b, "peer %s, with its key at %s, has served network %s from there, which has had other members.\n\n", s.PeerID, s.KeyFile, s.Network)
		keyFile = s.KeyFile
	}
	fmt.Fprintf(&b, "Its data was last in %s. If that disk is not mounted, or the data has moved, put that right and start again.\n", s.Dir)
	if s.PeerID == h.peerID {
		b.WriteString("If the data is lost, rejoin")
	} else {
		b.WriteString("If the data is lost, restore that key from its backup, and rejoin")
	}
	b.WriteString("; the node gets back what the others can give:\n\n")
	fmt.Fprintf(&b, "  walrusd --peer-key %s --data-dir %s", cli.Quote(keyFile), cli.Quote(string(h.dir)))
	switch {
	case s.Sui:
		b.WriteString(" --sui ENDPOINT (and the other --sui flags of its first start)")
	case len(s.Members) == 0:
		b.WriteString(" --join ADDRESS_OF_A_MEMBER")
	default:
		for _, addr := range s.Members {
			b.WriteString(" --join " + cli.Quote(addr))
		}
	}
	return b.String() + "\n\n"
}

// warnOfLoneNetwork tells a node that ran a network alone, and now founds another, where its old data was.
func (h history) warnOfLoneNetwork(given foundingConsent) {
	if given > h.spent || len(h.served) == 0 {
		return
	}
	s := h.served[0]
	cli.Warnf("warning: founding a new, empty network, though peer %s has run network %s alone, with its data in %s. "+
		"If that disk is not mounted, or the data has moved, stop this node before anything is stored, and put that right.", s.PeerID, s.Network, s.Dir)
}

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
