package local

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/frame"
)

const (
	// dumpTimeout bounds the wait while a peer prepares a snapshot.
	dumpTimeout = 10 * time.Minute
	// minSnapshotRate is the slowest that a peer may send a snapshot, in bytes a second.
	minSnapshotRate = 16 << 10
	// snapshotAttempts is how often one peer is asked for a snapshot that it has begun, before another gets its turn.
	snapshotAttempts = 4
)

// pullSnapshot replaces the replica's state with a peer's. If the transfer breaks off it asks that peer again,
// since another would have a later state and start over.
func (l *Ledger) pullSnapshot(ctx context.Context, from peer.ID) error {
	if l.db.Signed() {
		return ledgerdb.ErrSigned
	}
	// A peer known to hold another history may still do so: a snapshot has no linked entries to check that by.
	if fork := l.Fork(); fork != nil && l.db.IsRival(from) {
		return fork
	}
	before := l.db.Tip().Height()
	l.snapshotMu.Lock()
	defer l.snapshotMu.Unlock()
	if l.db.Tip().Height() > before {
		return nil // another source has brought one meanwhile
	}
	_, stagedBefore := l.db.Staged()
	for attempt := 1; ; attempt++ {
		err := l.installSnapshot(ctx, from, before)
		_, staged := l.db.Staged()
		if err == nil || staged == nil || bytes.Equal(staged, stagedBefore) || attempt == snapshotAttempts ||
			!sleep(ctx, time.Duration(attempt-1)*l.link.peerTimeout) {
			return err
		}
	}
}

// installSnapshot makes one request for a snapshot, or for the rest of one. It must be later than entry before.
func (l *Ledger) installSnapshot(ctx context.Context, from peer.ID, before uint64) error {
	digest, after := l.db.Staged()
	snapshot, err := l.link.openSnapshot(ctx, from, &pb.GetSnapshot{StateDigest: digest, After: after})
	if err != nil {
		return err
	}
	defer snapshot.conn.Reset()
	if _, err := l.compare(ctx, from, snapshot.header.Signed); err != nil {
		return err
	}
	if snapshot.header.Height <= before {
		return errors.Join(errors.New("its snapshot is no newer than this replica"), l.db.Unstage(snapshot.header))
	}
	if snapshot.resumed {
		return l.db.Resume(snapshot.header, snapshot.next)
	}
	return l.db.Install(snapshot.header, snapshot.next)
}

// incomingSnapshot is a peer's snapshot, read as far as its header.
type incomingSnapshot struct {
	conn   *frame.Conn
	header rules.Header
	// resumed says that it lacks the records that the request said were here.
	resumed bool
	// deadline stops a peer that sends slowly from blocking the replica, which installs one snapshot at a time.
	deadline time.Time
}

func (k *link) openSnapshot(ctx context.Context, from peer.ID, q *pb.GetSnapshot) (*incomingSnapshot, error) {
	conn, err := k.open(ctx, from, k.addressed(&pb.Request{Call: &pb.Request_GetSnapshot{GetSnapshot: q}}))
	if err != nil {
		return nil, err
	}
	s := &incomingSnapshot{conn: conn}
	resp, err := receive(conn, dumpTimeout)
	if err == nil {
		err = k.replicaRefusal(ctx, from, resp)
	}
	if err == nil {
		s.header, err = k.parseHeader(ctx, from, resp.Header)
	}
	if err != nil {
		conn.Reset()
		return nil, err
	}
	conn.SetIdle(3 * k.peerTimeout)
	s.resumed = len(resp.More) > 0
	s.deadline = time.Now().Add(callTimeout + time.Duration(s.header.StateBytes/minSnapshotRate)*time.Second)
	return s, nil
}

// next returns the next page of records.
func (s *incomingSnapshot) next() ([]*pb.Record, error) {
	resp, err := receive(s.conn, time.Until(s.deadline))
	if err != nil {
		return nil, err
	}
	return resp.Records, refusal(resp)
}
