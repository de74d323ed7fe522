package local

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/internal/ledgerhook"
)

// serveLog streams the log after the caller's tip, until the caller leaves. The first response carries this
// node's header at the caller's height, so that the caller can detect a fork.
func (x *exchange) serveLog(ctx context.Context, follow *pb.Follow) error {
	release, err := x.followers.take(x.from, x.trusted)
	if err != nil {
		return x.refuse(err)
	}
	defer release()
	after, err := x.readTip(ctx, follow.Tip)
	if err != nil {
		return x.refuse(err)
	}
	tip := x.db.Tip()
	resp := &pb.Response{}
	if resp.Header, err = x.db.HeaderAt(after, tip); err != nil {
		return x.refuse(err)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go x.watchReset(cancel)
	for {
		if !x.admitted(x.stream) { // not even the entry that shuts the caller out
			return chain.ErrNoAccess
		}
		if refusal := x.refuseOldRules(tip.Header); refusal != nil {
			return x.conn.Send(refusal)
		}
		resp.Height, resp.Live = tip.Height(), tip.Header.Next.Sole() == x.self || x.direct.Load() > 0
		if err := x.conn.Send(resp); err != nil {
			return err
		}
		if after >= tip.Height() {
			select {
			case <-tip.Superseded:
			case <-time.After(x.link.peerTimeout):
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		}
		tip, resp = x.db.Tip(), &pb.Response{}
		if resp.Entries, err = x.db.Entries(after, tip); err != nil {
			return x.refuse(err)
		}
		after += uint64(len(resp.Entries))
	}
}

// readTip compares the caller's newest header with this node's history, and returns its height.
func (x *exchange) readTip(ctx context.Context, signed *pb.Signed) (uint64, error) {
	if signed == nil {
		return 0, nil
	}
	header, err := x.compare(ctx, x.from, signed)
	switch restorer := x.role().restorer; {
	case errors.Is(err, chain.ErrForked): // serveLog's first response shows the caller the fork too
	case err != nil:
		return 0, fmt.Errorf("%w: %w", rules.ErrMalformed, err)
	case restorer != nil:
		restorer.observe(x.from, header.Height)
	}
	return header.Height, nil
}

// watchReset calls gone when the caller resets the stream. It returns at the latest when the stream ends.
func (x *exchange) watchReset(gone func()) {
	_ = x.stream.SetReadDeadline(time.Time{})
	if _, err := x.stream.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		gone()
	}
}

// serveSnapshot sends a signed header, and then all records of the state whose digest is in that header.
// To a caller that has the beginning of a state that is still here, it sends the rest.
func (x *exchange) serveSnapshot(q *pb.GetSnapshot) error {
	release, err := x.snapshots.take(x.from, x.trusted)
	if err != nil {
		return x.refuse(err)
	}
	defer release()
	var dump *ledgerdb.Dump
	if x.withKeepalive(func() { dump, err = x.db.DumpFor(q.GetStateDigest()) }); err != nil {
		return x.refuse(err)
	}
	defer dump.Release()
	if refusal := x.refuseOldRules(dump.Header); refusal != nil {
		return x.conn.Send(refusal)
	}
	var after []byte
	if bytes.Equal(dump.Header.StateDigest, q.GetStateDigest()) {
		after = q.After
	}
	if err := x.conn.Send(&pb.Response{Header: dump.Header.Signed, Height: dump.Header.Height, More: after}); err != nil {
		dump.Linger()
		return err
	}
	for page, err := range dump.PagesAfter(after) {
		if err != nil {
			return x.refuse(err)
		}
		if err := x.conn.Send(&pb.Response{Records: page}); err != nil {
			dump.Linger()
			return err
		}
		if err := failpoint.Hit(x.dir, ledgerhook.SnapshotPage); err != nil {
			dump.Linger()
			return x.refuse(err)
		}
	}
	return nil
}
