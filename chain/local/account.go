package local

import (
	"context"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/codec"
)

// maxListed bounds the objects of one listing, so that a faulty peer cannot keep the caller paging for ever.
const maxListed = 1 << 24

// backend is how an Account reaches the ledger: a Ledger or a Remote.
type backend interface {
	Founder() peer.ID
	// view and era return the newest that are known.
	view() *rules.View
	era() *rules.Era
	caller() *link
	// anchor returns a recent height of the ledger, for a new transaction to name; see rules.AnchorWindow.
	anchor() uint64
	submit(ctx context.Context, transaction []byte) (answer, error)
	list(ctx context.Context, q *pb.List) (*pb.Response, error)
}

// Account signs transactions with one wallet. Any number of goroutines and
// processes may share the wallet.
type Account struct {
	ledger  backend
	network chain.NetworkID
	wallet  *chain.Wallet
}

var (
	_ chain.Account = (*Account)(nil)
	_ chain.Keeper  = (*Account)(nil)
)

// Address implements chain.Account.
func (a *Account) Address() chain.Address { return a.wallet.Address() }

func (a *Account) execute(ctx context.Context, tx *pb.Transaction) (*pb.Result, chain.Receipt, error) {
	return a.executeWith(ctx, tx, func() error { return nil })
}

// executeWith signs and submits tx, again with a newer anchor while the voters call it stale. Before each
// signing it calls complete, to fill in what depends on the anchor and the nonce.
func (a *Account) executeWith(ctx context.Context, tx *pb.Transaction, complete func() error) (*pb.Result, chain.Receipt, error) {
	sender := a.Address()
	tx.Network, tx.Sender, tx.Anchor = a.network[:], sender[:], a.ledger.anchor()
	for attempt := 0; ; attempt++ {
		tx.Nonce = nonce()
		if err := complete(); err != nil {
			return nil, chain.Receipt{}, err
		}
		raw, digest := rules.SignTransaction(a.wallet, tx)
		got, err := a.ledger.submit(ctx, raw)
		switch {
		case err != nil && got.resent:
			return nil, chain.Receipt{}, fmt.Errorf("%w (transaction %s may have been executed all the same)", err, digest)
		case err != nil:
			return nil, chain.Receipt{}, err
		case got.Code == pb.Code_OK:
			return got.Result, chain.Receipt{Digest: digest}, nil
		case got.Code != pb.Code_STALE:
			return nil, chain.Receipt{}, refusal(got.Response)
		case attempt == resends || got.resent && got.Height > tx.Anchor+rules.AnchorWindow:
			// An earlier copy may have run too long ago for its result to be on record, so a new one could run twice.
			return nil, chain.Receipt{}, fmt.Errorf("%w: the ledger has moved on too far to tell whether transaction %s was executed; look before you repeat it", chain.ErrUnavailable, digest)
		}
		tx.Anchor = got.Height
	}
}

// executeFor runs a transaction whose result is an object.
func executeFor[T any](ctx context.Context, a *Account, tx *pb.Transaction, parse func(*pb.Object) (T, error)) (object T, receipt chain.Receipt, err error) {
	result, receipt, err := a.execute(ctx, tx)
	if err == nil {
		object, err = parse(result.GetObject())
	}
	return object, receipt, err
}

func listAll[T any](ctx context.Context, a *Account, q *pb.List, parse func(*pb.Object) (T, error)) ([]T, error) {
	var all []T
	for range maxListed / pageObjects {
		page, next, err := listPage(ctx, a, q, parse)
		if err != nil {
			return nil, err
		}
		if all = append(all, page...); len(next) == 0 {
			return all, nil
		}
		q = &pb.List{Reservations: q.Reservations, BlobId: q.BlobId, After: next}
	}
	return nil, fmt.Errorf("the ledger lists more objects for %s than can be taken", a.Address())
}

// Blobs implements chain.Account. An expired object is listed for three more epochs.
func (a *Account) Blobs(ctx context.Context) ([]chain.Blob, error) {
	return listAll(ctx, a, &pb.List{}, rules.ParseBlob)
}

// BlobsWithID implements chain.Account.
func (a *Account) BlobsWithID(ctx context.Context, id codec.BlobID) ([]chain.Blob, error) {
	return listAll(ctx, a, &pb.List{BlobId: id[:]}, rules.ParseBlob)
}

// Reservations implements chain.Account.
func (a *Account) Reservations(ctx context.Context) ([]chain.Storage, error) {
	return listAll(ctx, a, &pb.List{Reservations: true}, rules.ParseStorage)
}

// Reserve implements chain.Account.
func (a *Account) Reserve(ctx context.Context, size uint64, epochs uint32) (chain.Storage, chain.Receipt, error) {
	call := &pb.Transaction_Reserve{Reserve: &pb.Reserve{Size: size, Epochs: epochs}}
	return executeFor(ctx, a, &pb.Transaction{Call: call}, rules.ParseStorage)
}

// Register implements chain.Account.
func (a *Account) Register(ctx context.Context, r chain.Registration) (chain.Blob, chain.Receipt, error) {
	return a.register(ctx, r, nil)
}

// register is Register with an encoded pb.Attributes.
func (a *Account) register(ctx context.Context, r chain.Registration, attributes []byte) (chain.Blob, chain.Receipt, error) {
	register := &pb.Register{BlobId: r.BlobID[:], Root: r.Root[:], Size: r.Size, Deletable: r.Deletable, Epochs: r.Epochs, Attributes: attributes}
	if r.Storage != (chain.ObjectID{}) {
		register.Storage = r.Storage[:]
	}
	return executeFor(ctx, a, &pb.Transaction{Call: &pb.Transaction_Register{Register: register}}, rules.ParseBlob)
}

func wireCertificate(c chain.Certificate) *pb.Certificate {
	return &pb.Certificate{Message: c.Message, Signature: c.Signature[:], Signers: c.Signers}
}

// Certify implements chain.Account.
func (a *Account) Certify(ctx context.Context, object chain.ObjectID, c chain.Certificate) (chain.Blob, chain.Receipt, error) {
	call := &pb.Transaction_Certify{Certify: &pb.Certify{Object: object[:], Certificate: wireCertificate(c)}}
	return executeFor(ctx, a, &pb.Transaction{Call: call}, rules.ParseBlob)
}

// CertifyKept implements chain.Keeper. Under rules that cannot keep blobs the object is still certified, and
// the error is chain.ErrCannotKeep.
func (a *Account) CertifyKept(ctx context.Context, object chain.ObjectID, c chain.Certificate) (chain.Blob, chain.Receipt, error) {
	call := &pb.Transaction_Certify{Certify: &pb.Certify{Object: object[:], Certificate: wireCertificate(c), Keep: true}}
	blob, receipt, err := executeFor(ctx, a, &pb.Transaction{Call: call}, rules.ParseBlob)
	if err == nil && !blob.Kept {
		err = fmt.Errorf("the blob is stored only until epoch %d: %w", blob.Storage.End, errFirstRules)
	}
	return blob, receipt, err
}

var errFirstRules = (&chain.State{Rules: rules.First}).CanKeep()

// SetKept implements chain.Keeper. An owner may end the renewals even if it may not write.
func (a *Account) SetKept(ctx context.Context, object chain.ObjectID, kept bool) (chain.Blob, chain.Receipt, error) {
	blob, receipt, err := executeFor(ctx, a, &pb.Transaction{Keep: rules.Encode(&pb.Keep{Object: object[:], Off: !kept})}, rules.ParseBlob)
	if errors.Is(err, rules.ErrMalformed) { // the first release has no such call
		err = errFirstRules
	}
	return blob, receipt, err
}

// Extend implements chain.Account.
func (a *Account) Extend(ctx context.Context, object chain.ObjectID, epochs uint32) (chain.Blob, chain.Receipt, error) {
	call := &pb.Transaction_Extend{Extend: &pb.Extend{Object: object[:], Epochs: epochs}}
	return executeFor(ctx, a, &pb.Transaction{Call: call}, rules.ParseBlob)
}

// Delete implements chain.Account. Until the returned reservation is used again, only the minimum charge for
// an object counts against the network's capacity.
func (a *Account) Delete(ctx context.Context, object chain.ObjectID) (chain.Storage, chain.Receipt, error) {
	call := &pb.Transaction_Delete{Delete: &pb.Delete{Object: object[:]}}
	return executeFor(ctx, a, &pb.Transaction{Call: call}, rules.ParseStorage)
}

// Transfer implements chain.Account.
func (a *Account) Transfer(ctx context.Context, object chain.ObjectID, to chain.Address) (chain.Receipt, error) {
	_, receipt, err := a.execute(ctx, &pb.Transaction{Call: &pb.Transaction_Transfer{Transfer: &pb.Transfer{Object: object[:], To: to[:]}}})
	return receipt, err
}

// Admit sets an announced node's stake, from the next committee selected. Zero
// gives it the mean of the other nodes' stakes. Only an administrator may call it.
func (a *Account) Admit(ctx context.Context, node peer.ID, stake uint64) error {
	_, _, err := a.execute(ctx, &pb.Transaction{Call: &pb.Transaction_Admit{Admit: &pb.Admit{PeerId: []byte(node), Stake: stake}}})
	return err
}

// Retire leaves a node out of the next committee selected. Only an administrator may call it.
func (a *Account) Retire(ctx context.Context, node peer.ID) error {
	_, _, err := a.execute(ctx, &pb.Transaction{Call: &pb.Transaction_Retire{Retire: &pb.Retire{PeerId: []byte(node)}}})
	return err
}

// Allow lets an account write. Only an administrator may call it.
func (a *Account) Allow(ctx context.Context, account chain.Address) error {
	_, _, err := a.execute(ctx, &pb.Transaction{Call: &pb.Transaction_Allow{Allow: &pb.Allow{Account: account[:]}}})
	return err
}

// Revoke withdraws an account's right to write until the next Allow, and releases its unused reservations and
// uncertified registrations. Certified blobs stay, and kept ones stay kept. It may take several transactions,
// so repeat it if it fails. Only an administrator may call it.
func (a *Account) Revoke(ctx context.Context, account chain.Address) error {
	for {
		result, _, err := a.execute(ctx, &pb.Transaction{Call: &pb.Transaction_Revoke{Revoke: &pb.Revoke{Account: account[:]}}})
		if err != nil || !result.GetMore() {
			return err
		}
	}
}

// AdvanceEpoch selects the next committee afresh, starts the change to it, and
// returns the new epoch. While the last change is not done it fails with
// chain.ErrChangeUnderWay, unless that change cannot end without retired nodes:
// their shards then go to the other members. Only an administrator may call it.
func (a *Account) AdvanceEpoch(ctx context.Context) (chain.Epoch, error) {
	result, _, err := a.execute(ctx, &pb.Transaction{Call: &pb.Transaction_AdvanceEpoch{AdvanceEpoch: &pb.AdvanceEpoch{}}})
	return chain.Epoch(result.GetEpoch()), err
}
