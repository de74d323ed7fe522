package local

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// Fork returns an error that wraps chain.ErrForked, with advice for the operator, while a peer is known to
// hold another history than this node. The report survives a restart, and ends when that peer is seen on this
// history or is retired. Fork does no I/O.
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

// compare checks a peer's header against this replica's log. It records the peer as a rival if the header is
// of another history, and drops that record if the header is in the log.
func (l *Ledger) compare(ctx context.Context, from peer.ID, signed *pb.Signed) (rules.Header, error) {
	header, err := l.link.parseHeader(ctx, from, signed)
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
	// What earlier voters sign casts no doubt on what a group has decided since. That peer sees the fork itself.
	if era, signers := l.era(), fork.Other.Signers; era != nil && era.Group != nil && era != signers && era.Follows(signers) {
		return
	}
	known := l.db.IsRival(id)
	if err := l.db.AddRival(id, fork.Other); err != nil {
		log.Debugw("cannot store a fork yet", "error", err)
	}
	if err := l.Fork(); err != nil && (l.forks.allow() || !known && l.db.IsRival(id)) {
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

// watchRivals keeps asking the peers that hold another history whether they still do.
func (l *Ledger) watchRivals() {
	for sleep(l.life, l.link.peerTimeout/4) {
		var rivals []peer.ID
		for _, rival := range l.db.Rivals() {
			rivals = append(rivals, rival.Peer)
		}
		l.link.callEach(l.life, rivals, l.link.tipRequest(), func(i int, resp *pb.Response, err error) {
			if err == nil && resp.Header != nil {
				_, _ = l.compare(l.life, rivals[i], resp.Header) // compare updates the list of rivals
			} else if l.life.Err() == nil && l.mayForgetRival(rivals[i]) {
				l.dropRival(rivals[i])
			}
		})
	}
}

// mayForgetRival reports whether this node may drop a rival that does not answer: one that has no stake and
// is no voter. A sole voter never does; its operator must retire the rival.
func (l *Ledger) mayForgetRival(id peer.ID) bool {
	member, _ := l.view().Member(id)
	return l.era().Sole() != l.self && !slices.Contains(l.era().Voters, id) && member.Stake == 0
}
