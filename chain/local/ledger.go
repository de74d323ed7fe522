package local

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/ledgerhook"
)

// pageObjects bounds one answer to a listing.
const pageObjects = 1024

var errClosed = fmt.Errorf("%w: the ledger is closed", chain.ErrUnavailable)

// Ledger is a node's replica, and its part in making entries. Its reads
// never leave the machine, and include the node's own transactions.
type Ledger struct {
	db                *ledgerdb.DB
	dir               string
	link              *link
	server            *server
	account           *Account
	self              peer.ID
	key               crypto.PrivKey
	identity          Identity
	possession        func() chain.Signature
	founded           bool
	voterKey          crypto.PrivKey
	acceptsTakeoverBy peer.ID
	door              *door
	settings          ledgerhook.Settings

	// current is the role of the era that the node last acted in; see Ledger.role.
	current atomic.Pointer[role]
	// refusedTakeover is why the replica cannot go on, if it has met a takeover that the operator has not accepted.
	refusedTakeover atomic.Pointer[error]
	// invitation is Config.Token until it has been redeemed or refused. Open uses it, and then watchOwnAccess alone.
	invitation *Token
	// maybeClosed says that the network may have been closed by an entry that the replica lacks. accessLearned
	// is closed once the other nodes have been asked about that, at the start.
	maybeClosed   atomic.Bool
	accessLearned chan struct{}
	// snapshotMu lets one snapshot be fetched at a time.
	snapshotMu sync.Mutex

	// direct counts the voters from which the log is streaming in.
	direct atomic.Int32
	// forwarder is the member that passes the voters' log on to this node, if one does.
	forwarder atomic.Pointer[peer.ID]
	// following ends when life does, or earlier, with the reason why this replica cannot follow any further.
	following     context.Context
	stopFollowing context.CancelCauseFunc

	heads chan chan headAnswer // callers of Head, for batchHeadRequests
	forks throttle             // for the log message about a fork

	life  context.Context // ends at Close, and stops the tasks
	stop  context.CancelCauseFunc
	tasks sync.WaitGroup
	once  sync.Once
}

var (
	_ chain.Follower    = (*Ledger)(nil)
	_ chain.Snapshotter = (*Ledger)(nil)
	_ chain.Operator    = (*Ledger)(nil)
)

// Account returns the account of the node's wallet.
func (l *Ledger) Account() *Account { return l.account }

// Founder returns the peer that made the network. chain.State.Voters has those that order the transactions.
func (l *Ledger) Founder() peer.ID { return l.link.net.Founder }

// Founded reports whether Open created the network.
func (l *Ledger) Founded() bool { return l.founded }

// Close stops serving and following, and closes the file. It leaves the host open.
func (l *Ledger) Close() (err error) {
	l.once.Do(func() {
		l.link.host.RemoveStreamHandler(Protocol)
		l.link.host.RemoveStreamHandler(consensusProtocol)
		l.link.host.RemoveStreamHandler(accessProtocol)
		l.stop(errClosed)
		l.server.close()
		l.tasks.Wait()
		err = l.db.Close()
	})
	return err
}

func (l *Ledger) view() *rules.View {
	if tip := l.db.Tip(); tip != nil {
		return tip.View
	}
	return nil
}

func (l *Ledger) caller() *link { return l.link }

// era returns the era of the next entry, or nil if the replica is empty.
func (l *Ledger) era() *rules.Era {
	if tip := l.db.Tip(); tip != nil {
		return tip.Header.Next
	}
	return nil
}

// State implements chain.Reader. It costs no I/O.
func (l *Ledger) State(context.Context) (*chain.State, error) { return l.view().State, nil }

// Blob implements chain.Reader.
func (l *Ledger) Blob(_ context.Context, id chain.ObjectID) (chain.Blob, error) {
	resp, err := l.object(id[:])
	if err != nil {
		return chain.Blob{}, err
	}
	return onlyBlob(resp, id)
}

// orClosed replaces the error of a failed read with errClosed if the ledger has been closed.
func (l *Ledger) orClosed(err error) error {
	if err != nil && l.life.Err() != nil {
		return errClosed
	}
	return err
}

func (l *Ledger) object(id []byte) (*pb.Response, error) {
	resp := &pb.Response{Objects: make([]*pb.Object, 1)}
	err := l.db.Read(func(r rules.Reader) (err error) {
		resp.Objects[0], err = rules.GetObject(r, id)
		return err
	})
	return resp, l.orClosed(err)
}

func (l *Ledger) list(_ context.Context, q *pb.List) (*pb.Response, error) {
	resp := &pb.Response{}
	err := l.db.Read(func(r rules.Reader) (err error) {
		resp.Objects, resp.More, err = rules.List(r, q, pageObjects)
		return err
	})
	return resp, l.orClosed(err)
}

// awaitHeight waits until the replica has reached that height.
func (l *Ledger) awaitHeight(ctx context.Context, height uint64) (*ledgerdb.Tip, error) {
	for {
		tip := l.db.Tip()
		if tip.Height() >= height {
			return tip, nil
		}
		select {
		case <-tip.Superseded:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-l.following.Done():
			return nil, context.Cause(l.following)
		}
	}
}

// awaitHeightFor is awaitHeight for at most limit, for a caller that can do with an older state.
func (l *Ledger) awaitHeightFor(ctx context.Context, height uint64, limit time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	_, _ = l.awaitHeight(ctx, height)
}

// Events implements chain.Follower. Its cursors always stand at the end of an entry. For a cursor that is
// known not to be of the voters' history, the error wraps both chain.ErrPruned and chain.ErrForked.
func (l *Ledger) Events(ctx context.Context, after chain.Cursor) (chain.Batch, error) {
	if err := l.awaitCursor(ctx, after.Checkpoint); err != nil {
		return chain.Batch{}, err
	}
	for {
		tip := l.db.Tip()
		batch, err := l.db.Events(after, tip)
		if err != nil || tip.Height() > after.Checkpoint {
			return batch, l.orClosed(err)
		}
		if _, err := l.awaitHeight(ctx, after.Checkpoint+1); err != nil {
			return chain.Batch{}, err
		}
	}
}

// awaitCursor waits until the replica has reached a cursor's height, which it can lack after ledger.db was
// replaced. It fails if the voters' own log is shorter, since the cursor is then of another history.
func (l *Ledger) awaitCursor(ctx context.Context, height uint64) error {
	for l.db.Tip().Height() < height {
		if head, err := l.Head(ctx); err == nil && head.Checkpoint < height {
			// The caller will take a Snapshot next, which must not be older than the voters' state.
			if _, err := l.awaitHeight(ctx, head.Checkpoint); err != nil {
				return err
			}
			return fmt.Errorf("%w: %w: entry %d has been read, and the voters' ledger ends at %d; start from a snapshot", chain.ErrPruned, chain.ErrForked, height, head.Checkpoint)
		}
		l.awaitHeightFor(ctx, height, l.link.peerTimeout)
		if err := cmp.Or(context.Cause(ctx), context.Cause(l.following)); err != nil {
			return err
		}
	}
	return nil
}

// Snapshot implements chain.Snapshotter.
func (l *Ledger) Snapshot(ctx context.Context, visit func([]chain.Event) error) (chain.Cursor, error) {
	dump, err := l.db.Dump(l.db.Tip().Height())
	if err != nil {
		return chain.Cursor{}, l.orClosed(err)
	}
	defer dump.Release()
	stored := []*pb.Event{dump.Epoch}
	for page, err := range dump.Pages() {
		if err != nil {
			return chain.Cursor{}, err
		}
		if ctx.Err() != nil {
			return chain.Cursor{}, context.Cause(ctx)
		}
		for _, record := range page {
			more, err := rules.RecordEvents(record, dump.Epoch.Epoch)
			if err != nil {
				return chain.Cursor{}, err
			}
			stored = append(stored, more...)
		}
		events, err := l.link.net.ParseEvents(nil, stored...)
		if err == nil && len(events) > 0 {
			err = visit(events)
		}
		if err != nil {
			return chain.Cursor{}, err
		}
		stored = nil
	}
	return ledgerdb.CursorAt(dump.Header), nil
}

// drain returns first and what else is ready in the queue, up to limit in all.
func drain[T any](queue <-chan T, first T, limit int) []T {
	batch := []T{first}
	for len(batch) < limit {
		select {
		case next := <-queue:
			batch = append(batch, next)
		default:
			return batch
		}
	}
	return batch
}

func (l *Ledger) anchor() uint64 { return l.db.Tip().Height() }

// SyncDone implements chain.Operator.
func (l *Ledger) SyncDone(ctx context.Context, epoch chain.Epoch) error {
	call := &pb.Transaction_SyncDone{SyncDone: &pb.SyncDone{PeerId: []byte(l.self), Epoch: uint32(epoch)}}
	_, _, err := l.account.execute(ctx, &pb.Transaction{Call: call})
	return err
}

// Invalidate implements chain.Operator.
func (l *Ledger) Invalidate(ctx context.Context, c chain.Certificate) error {
	_, _, err := l.account.execute(ctx, &pb.Transaction{Call: &pb.Transaction_Invalidate{Invalidate: wireCertificate(c)}})
	return err
}
