package local

import (
	"bytes"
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
	"github.com/walrusd/walrusd/internal/gate"
	"github.com/walrusd/walrusd/internal/ledgerhook"
)

// Remote is a client's access to the ledger. It has no replica, but checks who the voters are, from the genesis
// on. With several voters it believes what more than a third of them say alike. With a sole voter it asks that
// one or, while that is away, a member, whose answer it trusts.
type Remote struct {
	link *link

	// mu guards the fields below.
	mu         sync.Mutex
	state      *rules.View // the newest state read
	stateAt    uint64      // the height of state
	newestEra  *rules.Era
	height     uint64  // the greatest height heard of
	fallback   peer.ID // the member that last answered in a sole voter's place
	fallbackAt time.Time
}

var _ chain.Reader = (*Remote)(nil)

// Dial learns the network from the first of peers to answer. Any node will do. A closed network needs DialAs.
func Dial(ctx context.Context, h Host, peers []peer.AddrInfo) (*Remote, error) {
	return DialAs(ctx, h, peers, nil, nil)
}

// DialAs is Dial with a wallet, whose account the host proves on all its connections if the network is or becomes
// closed. A writer's token is redeemed first, unless the account can write already. Both may be nil.
func DialAs(ctx context.Context, h Host, peers []peer.AddrInfo, wallet *chain.Wallet, token *Token) (*Remote, error) {
	if token != nil {
		peers = slices.Concat(peers, token.Peers)
	}
	r := &Remote{}
	r.link = newLink(context.WithoutCancel(ctx), h, peers, r.view, r.era)
	if r.link.wallet.Store(wallet); token != nil {
		if err := r.link.redeemAsWriter(ctx, token); err != nil {
			return nil, err
		}
	}
	nodes := slices.Clone(r.link.givenPeers())
	if len(nodes) == 0 {
		return nil, errors.New("no node to ask: give the address of one, ending in /p2p/ and its peer ID")
	}
	var net *rules.Network
	var view *rules.View
	var source peer.ID
	req := &pb.Request{Call: &pb.Request_GetState{GetState: &pb.GetState{}}}
	resp, err := r.link.race(ctx, nodes, req, func(from peer.ID, resp *pb.Response) (err error) {
		source = from
		if net, err = rules.ParseNetwork(resp.GetState().GetGenesis()); err == nil {
			view, err = net.ParseView(resp.State, nil)
		}
		if err == nil && token != nil && net.ID != token.Network {
			err = fmt.Errorf("%w: it belongs to network %s, and %v is to %s", ErrWrongNetwork, net.ID, token, token.Network)
		}
		return err
	})
	if err != nil {
		return nil, r.link.orShutOut(err)
	}
	r.link.net, r.state, r.stateAt, r.height = net, view, resp.Height, resp.Height
	r.newestEra = net.Era(nil)
	if err := r.noteEra(ctx, source, resp); err != nil {
		return nil, fmt.Errorf("%w: peer %s does not show who the voters are (%s); try again, or name another node", chain.ErrUnavailable, source, oneLine(err))
	}
	if r.newestEra.Group == nil {
		r.askGivenForEras(ctx, slices.DeleteFunc(nodes, func(id peer.ID) bool { return id == source }))
	}
	if r.newestEra.Group != nil {
		r.stateAt, r.height = 0, r.newestEra.Start.Height // one node's word does not count
	}
	return r, nil
}

func newLink(life context.Context, h Host, given []peer.AddrInfo, view func() *rules.View, era func() *rules.Era) *link {
	h.Expedite(Protocol) // on a bandwidth-capped node, ledger requests would otherwise time out behind slivers
	h.Expedite(accessProtocol)
	k := &link{
		host: h, given: withRelays(given), view: view, era: era, life: life,
		peerTimeout: ledgerhook.From(life).PeerTimeout, rules: cmp.Or(ledgerhook.From(life).ClaimedRules, rules.Newest), calls: make(chan struct{}, maxCalls),
	}
	if gated, ok := h.(interface{ Gate() *gate.Gate }); ok {
		k.gate = gated.Gate()
	}
	return k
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

// Founder returns the peer that made the network. chain.State.Voters has those that order the transactions.
func (r *Remote) Founder() peer.ID { return r.link.net.Founder }

// Account returns the account of a wallet. If Dial was given none, the first is the one proved to a closed network.
func (r *Remote) Account(w *chain.Wallet) *Account {
	r.link.wallet.CompareAndSwap(nil, w)
	return &Account{ledger: r, network: r.link.net.ID, wallet: w}
}

func (r *Remote) view() *rules.View {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.state
}

func (r *Remote) caller() *link { return r.link }

func (r *Remote) era() *rules.Era {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.newestEra
}

// agree asks the voters of an era that has several, and then looks whether any has named a later era.
func (r *Remote) agree(ctx context.Context, era *rules.Era, req *pb.Request) (answer, error) {
	others := map[peer.ID]*pb.Response{}
	a, err := r.link.agree(ctx, era, req, func(from peer.ID, resp *pb.Response) {
		if !bytes.Equal(resp.Era, era.Hash) {
			others[from] = resp
		}
	})
	for from, resp := range others {
		_ = r.noteEra(ctx, from, resp) // a voter that cannot show its era changes nothing
	}
	return a, err
}

// sources returns the peers that may answer a read alone, best first.
func (r *Remote) sources() []peer.ID {
	given := r.link.givenPeers()
	r.mu.Lock()
	defer r.mu.Unlock()
	var best []peer.ID
	if time.Since(r.fallbackAt) < recheckAfter {
		best = append(best, r.fallback)
	}
	return distinct(best, r.newestEra.Voters, given, memberPeers(r.state, r.link.host.ID()))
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

// read makes a request that any replica can answer, and again if the voters turn out to have changed. It calls
// accept with mu held, and says whether the answer is a sole voter's own.
func (r *Remote) read(ctx context.Context, req *pb.Request, accept func(resp *pb.Response, fromSole bool) error) (resp *pb.Response, err error) {
	release, err := r.link.acquire(ctx)
	if err != nil {
		return nil, err
	}
	defer release()
	for attempt, era := 0, (*rules.Era)(nil); attempt <= resends && era != r.era(); attempt++ {
		era, req.MinHeight = r.era(), r.anchor()
		if r.link.addressed(req); era.Group != nil {
			resp, err = r.readAgreed(ctx, era, req, accept)
		}
		// Blobs stay readable with most nodes down, so the committee is taken from one node if need be.
		if era.Group == nil || err != nil && req.GetGetState() != nil {
			resp, err = r.readFromOne(ctx, era, req, accept)
		}
	}
	if err != nil {
		return nil, r.link.orShutOut(err)
	}
	return resp, refusal(resp)
}

func (r *Remote) readAgreed(ctx context.Context, era *rules.Era, req *pb.Request, accept func(*pb.Response, bool) error) (*pb.Response, error) {
	a, err := r.agree(ctx, era, req)
	if err == nil && a.Code != pb.Code_NO_OBJECT {
		err = refusal(a.Response)
	}
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.height = max(r.height, a.Height)
	return a.Response, accept(a.Response, false)
}

func (r *Remote) readFromOne(ctx context.Context, era *rules.Era, req *pb.Request, accept func(*pb.Response, bool) error) (*pb.Response, error) {
	var source peer.ID
	resp, err := r.link.race(ctx, r.sources(), req, func(from peer.ID, resp *pb.Response) error {
		r.mu.Lock()
		defer r.mu.Unlock()
		if source = from; era.Group != nil {
			resp.Height = r.stateAt // so that the next agreed state replaces this one
		}
		if err := accept(resp, from == era.Sole()); err != nil {
			return err
		}
		r.height = max(r.height, resp.Height)
		if from == era.Sole() {
			r.fallbackAt = time.Time{}
		} else if from != r.fallback || time.Since(r.fallbackAt) >= recheckAfter {
			r.fallback, r.fallbackAt = from, time.Now()
		}
		return nil
	})
	if err == nil {
		_ = r.noteEra(ctx, source, resp) // a peer that cannot show its era changes nothing
	}
	return resp, err
}

func acceptAny(*pb.Response, bool) error { return nil }

// State implements chain.Reader.
func (r *Remote) State(ctx context.Context) (*chain.State, error) {
	known := r.view()
	req := &pb.Request{Call: &pb.Request_GetState{GetState: &pb.GetState{RosterDigest: known.Wire.RosterDigest}}}
	var state *chain.State
	_, err := r.read(ctx, req, func(resp *pb.Response, fromSole bool) error {
		view, err := r.link.net.ParseView(resp.State, known)
		if err != nil {
			return err
		}
		// Ignore a lagging member's state if a newer one has been read already.
		if resp.Height >= r.stateAt || fromSole {
			r.state, r.stateAt = view, resp.Height
		}
		state = r.state.State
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
	if r.view().State.Rules < chain.KeepingRules {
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

// submit gets a transaction to the voters, and again if they or their addresses turn out to have changed.
func (r *Remote) submit(ctx context.Context, transaction []byte) (a answer, err error) {
	resent := false
	for attempt := 0; ; attempt++ {
		era, known := r.era(), r.view()
		if a, err = r.submitIn(ctx, era, transaction); err == nil && a.Code != pb.Code_UNAVAILABLE {
			break
		}
		// Voters that have moved or left cannot say so, and another node must.
		if resent = resent || a.resent; err != nil && known.State.Rules >= rules.Voting {
			asking, cancel := context.WithTimeout(ctx, r.link.peerTimeout/2)
			_, _ = r.State(asking)
			cancel()
		}
		if attempt == resends || era == r.era() && bytes.Equal(known.Wire.RosterDigest, r.view().Wire.RosterDigest) {
			break
		}
	}
	if a.resent = a.resent || resent; err != nil {
		return a, r.link.orShutOut(err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if a.Code == pb.Code_STALE || a.Code != pb.Code_UNAVAILABLE && a.Height > r.height {
		r.height = a.Height
	}
	return a, nil
}

func (r *Remote) submitIn(ctx context.Context, era *rules.Era, transaction []byte) (a answer, err error) {
	release, err := r.link.acquire(ctx)
	if err != nil {
		return a, err
	}
	defer release()
	req, to := r.link.submitRequest(transaction, r.anchor()), era.Sole()
	switch taker := rules.TakerOf(transaction); {
	case taker != "":
		to = taker
		a, err = r.link.askTakeover(ctx, to, req)
	case to == "":
		return r.agree(ctx, era, req)
	default:
		given := r.link.givenPeers()
		r.mu.Lock()
		forwarders := distinct([]peer.ID{r.fallback}, given)
		r.mu.Unlock()
		a, err = r.link.askSole(ctx, to, req, forwarders)
	}
	if err == nil {
		_ = r.noteEra(ctx, to, a.Response) // a peer that cannot show its era changes nothing
	}
	return a, err
}
