package local

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/ledgerhook"
)

// Remote is a client's access to the ledger. It has no replica: each read is one request to the founder or,
// while the founder is away, to a member, whose answer it trusts.
type Remote struct {
	link *link

	// mu guards the fields below.
	mu         sync.Mutex
	view       *rules.View // the newest state read
	viewAt     uint64      // the height of view
	height     uint64      // the greatest height heard of
	fallback   peer.ID     // the member that last answered in the founder's place
	fallbackAt time.Time
}

var _ chain.Reader = (*Remote)(nil)

// Dial learns the network from the first of peers to answer. Any node will do.
func Dial(ctx context.Context, h Host, peers []peer.AddrInfo) (*Remote, error) {
	r := &Remote{}
	r.link = newLink(context.WithoutCancel(ctx), h, peers, r.known)
	nodes := r.link.givenPeers()
	if len(nodes) == 0 {
		return nil, errors.New("no node to ask: give the address of one, ending in /p2p/ and its peer ID")
	}
	var net *rules.Network
	var view *rules.View
	req := &pb.Request{Call: &pb.Request_GetState{GetState: &pb.GetState{}}}
	resp, err := r.link.race(ctx, nodes, req, func(_ peer.ID, resp *pb.Response) (err error) {
		if net, err = rules.ParseNetwork(resp.GetState().GetGenesis()); err == nil {
			view, err = net.ParseView(resp.State, nil)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	r.link.net, r.view, r.viewAt, r.height = net, view, resp.Height, resp.Height
	return r, nil
}

func newLink(life context.Context, h Host, given []peer.AddrInfo, view func() *rules.View) *link {
	h.Expedite(Protocol) // on a bandwidth-capped node, ledger requests would otherwise time out behind slivers
	return &link{
		host: h, given: slices.Clone(given), view: view, life: life,
		peerTimeout: ledgerhook.From(life).PeerTimeout, rules: cmp.Or(ledgerhook.From(life).ClaimedRules, rules.Newest), calls: make(chan struct{}, maxCalls),
	}
}

// race asks peers in order until accept takes an answer. It starts the next request when one fails or is
// slow, and returns only after all its requests have ended.
func (k *link) race(ctx context.Context, peers []peer.ID, req *pb.Request, accept func(peer.ID, *pb.Response) error) (*pb.Response, error) {
	type outcome struct {
		from peer.ID
		resp *pb.Response
		err  error
	}
	var calls sync.WaitGroup
	defer calls.Wait()
	callCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes := make(chan outcome, len(peers))
	var first error
	for waiting := 0; len(peers)+waiting > 0 && ctx.Err() == nil; {
		var hedge <-chan time.Time
		if len(peers) > 0 {
			to := peers[0]
			peers, waiting, hedge = peers[1:], waiting+1, time.After(k.peerTimeout/8)
			calls.Go(func() {
				resp, err := k.call(callCtx, to, req)
				outcomes <- outcome{to, resp, err}
			})
		}
		select {
		case <-hedge:
		case o := <-outcomes:
			waiting--
			if o.err == nil && o.resp.Code != pb.Code_NO_OBJECT {
				o.err = refusal(o.resp)
			}
			if o.err == nil {
				o.err = accept(o.from, o.resp)
			}
			if o.err == nil {
				return o.resp, nil
			}
			if first == nil {
				first = fmt.Errorf("peer %s: %s", o.from, oneLine(o.err))
			}
		}
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	return nil, fmt.Errorf("%w: no node answers (%w); check the address, and that walrusd runs there", chain.ErrUnavailable, first)
}

// Founder returns the peer that orders the transactions.
func (r *Remote) Founder() peer.ID { return r.link.net.Founder }

// Account returns the account of a wallet.
func (r *Remote) Account(w *chain.Wallet) *Account {
	return &Account{ledger: r, network: r.link.net.ID, wallet: w}
}

func (r *Remote) known() *rules.View {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.view
}

// sources returns the peers to read from, best first.
func (r *Remote) sources() []peer.ID {
	r.mu.Lock()
	defer r.mu.Unlock()
	var best []peer.ID
	if time.Since(r.fallbackAt) < recheckAfter {
		best = append(best, r.fallback)
	}
	return distinct(best, []peer.ID{r.Founder()}, r.link.givenPeers(), memberPeers(r.view, r.link.host.ID()))
}

// memberPeers returns the members of the current committee, without except, in random order.
func memberPeers(view *rules.View, except peer.ID) (ids []peer.ID) {
	for _, member := range view.State.Current.Members {
		if member.PeerID != except {
			ids = append(ids, member.PeerID)
		}
	}
	rand.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	return ids
}

func distinct(lists ...[]peer.ID) (ids []peer.ID) {
	seen := map[peer.ID]bool{"": true}
	for _, id := range slices.Concat(lists...) {
		if !seen[id] {
			seen[id], ids = true, append(ids, id)
		}
	}
	return ids
}

// read makes a request that any replica can answer. It calls accept with mu held.
func (r *Remote) read(ctx context.Context, req *pb.Request, accept func(peer.ID, *pb.Response) error) (*pb.Response, error) {
	release, err := r.link.acquire(ctx)
	if err != nil {
		return nil, err
	}
	defer release()
	req.Network, req.MinHeight = r.link.net.ID[:], r.anchor()
	resp, err := r.link.race(ctx, r.sources(), req, func(from peer.ID, resp *pb.Response) error {
		r.mu.Lock()
		defer r.mu.Unlock()
		if err := accept(from, resp); err != nil {
			return err
		}
		r.height = max(r.height, resp.Height)
		if from == r.Founder() {
			r.fallbackAt = time.Time{}
		} else if from != r.fallback || time.Since(r.fallbackAt) >= recheckAfter {
			r.fallback, r.fallbackAt = from, time.Now()
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return resp, refusal(resp)
}

func acceptAny(peer.ID, *pb.Response) error { return nil }

// State implements chain.Reader.
func (r *Remote) State(ctx context.Context) (*chain.State, error) {
	known := r.known()
	req := &pb.Request{Call: &pb.Request_GetState{GetState: &pb.GetState{RosterDigest: known.Wire.RosterDigest}}}
	var state *chain.State
	_, err := r.read(ctx, req, func(from peer.ID, resp *pb.Response) error {
		view, err := r.link.net.ParseView(resp.State, known)
		if err != nil {
			return err
		}
		// Ignore a lagging member's state if a newer one has been read already.
		if resp.Height >= r.viewAt || from == r.Founder() {
			r.view, r.viewAt = view, resp.Height
		}
		state = r.view.State
		return nil
	})
	return state, err
}

// Blob implements chain.Reader.
func (r *Remote) Blob(ctx context.Context, id chain.ObjectID) (chain.Blob, error) {
	resp, err := r.read(ctx, &pb.Request{Call: &pb.Request_GetObject{GetObject: id[:]}}, acceptAny)
	if err != nil {
		return chain.Blob{}, err
	}
	return onlyBlob(resp, id)
}

// Kept reports whether any account keeps a blob.
func (r *Remote) Kept(ctx context.Context, id codec.BlobID) (bool, error) {
	if r.known().State.Rules < chain.KeepingRules {
		return false, nil
	}
	resp, err := r.list(ctx, &pb.List{BlobId: id[:], Kept: true})
	return len(resp.GetObjects()) > 0, err
}

func onlyBlob(resp *pb.Response, id chain.ObjectID) (chain.Blob, error) {
	if len(resp.Objects) != 1 || resp.Objects[0].Blob == nil {
		return chain.Blob{}, fmt.Errorf("%w: %s is not a blob object", chain.ErrNoObject, id)
	}
	return rules.ParseBlob(resp.Objects[0])
}

func (r *Remote) list(ctx context.Context, q *pb.List) (*pb.Response, error) {
	return r.read(ctx, &pb.Request{Call: &pb.Request_List{List: q}}, acceptAny)
}

func (r *Remote) anchor() uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.height
}

func (r *Remote) submit(ctx context.Context, transaction []byte) (answer, error) {
	release, err := r.link.acquire(ctx)
	if err != nil {
		return answer{}, err
	}
	defer release()
	req := r.link.addressed(&pb.Request{Call: &pb.Request_Submit{Submit: transaction}})
	r.mu.Lock()
	forwarders := distinct([]peer.ID{r.fallback}, r.link.givenPeers())
	r.mu.Unlock()
	a, err := r.link.askFounder(ctx, req, forwarders)
	if err != nil {
		return a, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if a.Code == pb.Code_STALE || a.Height > r.height {
		r.height = a.Height
	}
	return a, nil
}
