package local

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// Fork returns an error that wraps chain.ErrForked, and gives the safe way out,
// while a peer is known to hold another history than this node. That outlasts a
// restart, and ends when the peer is seen on this history or is retired. It costs no I/O.
func (l *Ledger) Fork() error { return describeFork(l.db) }

// Inspect checks the ledger of a node that is not running, and changes nothing.
// It reports damage, a newer format, and a fork that the node had seen, for
// which the error wraps chain.ErrForked. A directory without a ledger passes.
func Inspect(dir string) error {
	db, err := ledgerdb.Inspect(dir)
	if err != nil {
		return adviseOnDamage(err)
	}
	return describeFork(db)
}

func adviseOnDamage(err error) error {
	if errors.Is(err, ledgerdb.ErrDamaged) {
		return fmt.Errorf("%w. %s", err, damageAdvice)
	}
	return err
}

func describeFork(db *ledgerdb.DB) error {
	rivals := db.Rivals()
	if len(rivals) == 0 {
		return nil
	}
	founder := slices.IndexFunc(rivals, func(r ledgerdb.Rival) bool { return r.Peer == db.Network().Founder })
	rival, who, others := rivals[max(founder, 0)], "peer", ""
	if founder >= 0 {
		who = "the founder"
	}
	if len(rivals) > 1 {
		others = fmt.Sprintf(" (%d peers disagree with this node)", len(rivals))
	}
	tip := db.Tip().Header
	return fmt.Errorf("%w: this node's history ends at entry %d of %s, and %s %s holds another, up to entry %d of %s%s. %s",
		chain.ErrForked, tip.Height, signedAt(tip.Time), who, rival.Peer, rival.Height, signedAt(rival.Time), others, forkAdvice)
}

func signedAt(millis int64) string {
	return time.UnixMilli(millis).UTC().Format(time.DateTime + " MST")
}

// compare checks a header that a peer holds against this replica, and takes
// note of what that shows about the peer's history.
func (l *Ledger) compare(from peer.ID, signed *pb.Signed) (rules.Header, error) {
	header, err := l.link.net.ParseHeader(signed)
	if err != nil {
		return header, err
	}
	held, err := l.db.Compare(header)
	if l.noteFork(from, err); held && err == nil {
		l.dropRival(from)
	}
	return header, err
}

// noteFork records err if it says that a peer holds another history.
func (l *Ledger) noteFork(id peer.ID, err error) {
	fork, ok := errors.AsType[*ledgerdb.ForkError](err)
	if !ok {
		return
	}
	known := l.db.IsRival(id)
	if err := l.db.AddRival(id, fork.Other); err != nil {
		log.Debugw("cannot store a fork yet", "error", err)
	}
	if err := l.Fork(); err != nil && (l.forks.pass() || !known && l.db.IsRival(id)) {
		log.Error(err)
	}
}

func (l *Ledger) dropRival(id peer.ID) {
	if !l.db.IsRival(id) {
		return
	}
	if err := l.db.DropRival(id); err != nil {
		log.Debugw("cannot store the end of a fork yet", "error", err)
	}
	log.Infof("peer %s no longer counts as holding another history", id)
}

// watchRivals asks the peers that hold another history whether they still do.
func (l *Ledger) watchRivals() {
	req := l.link.request()
	req.Call = &pb.Request_GetTip{GetTip: &pb.GetTip{}}
	for sleep(l.life, l.link.patience/4) {
		var group errgroup.Group
		group.SetLimit(surveyWidth)
		for _, rival := range l.db.Rivals() {
			group.Go(func() error {
				resp, err := l.link.call(l.life, rival.Peer, req)
				if err == nil && resp.Header != nil {
					_, _ = l.compare(rival.Peer, resp.Header) // it takes note
				} else if l.life.Err() == nil && l.leftToFounder(rival.Peer) {
					l.dropRival(rival.Peer)
				}
				return nil
			})
		}
		_ = group.Wait()
	}
}

// leftToFounder reports whether a member may forget a rival that has gone
// silent. The founder forgets one only when its operator retires it.
func (l *Ledger) leftToFounder(id peer.ID) bool {
	member, _ := l.view().Member(id)
	return l.sequencer == nil && id != l.Founder() && member.Stake == 0
}
