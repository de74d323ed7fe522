//go:build interop

package suitest

import (
	"cmp"
	"crypto/rand"
	"strconv"
	"testing"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
)

// Coin is one SUI in MIST, or one WAL in FROST.
const Coin = 1_000_000_000

// Options describe a deployment. A zero field has its default.
type Options struct {
	// Shards defaults to 10.
	Shards int
	// EpochDuration defaults to an hour, so that only the test ends epochs.
	EpochDuration time.Duration
	// FirstEpochIn is how long epoch 0 lasts. The default is an hour.
	FirstEpochIn time.Duration
	// MaxEpochsAhead defaults to 53.
	MaxEpochsAhead uint32
	// Version is that of the contracts, 3 by default. Version 3 added prices and pools to the events.
	Version int
}

// StandIn is a chain with the Walrus contracts, which starts in epoch 0 and without nodes. When a method
// returns, its effect is in a checkpoint. Methods fail the test on an error, so call them from the test's goroutine.
type StandIn struct {
	*process
	// Endpoint is the first full node.
	*Endpoint
	// Exchange sells 2 FROST for a MIST, and has 1000 WAL.
	Exchange  chain.ObjectID
	config    sui.Config
	endpoints int
}

// Start runs a stand-in on loopback until the test ends. Each stand-in has its own chain ID.
func Start(t testing.TB, o Options) *StandIn {
	t.Helper()
	s := &StandIn{process: startProcess(t), config: sui.Config{RateLimit: -1, AddrRefresh: time.Second}}
	started := struct {
		*sui.Config
		Exchange *chain.ObjectID
	}{&s.config, &s.Exchange}
	s.do("start", object{
		"seed": rand.Text(), "shards": cmp.Or(o.Shards, 10), "version": cmp.Or(o.Version, 3),
		"epochDuration":  cmp.Or(o.EpochDuration, time.Hour).Milliseconds(),
		"firstEpochIn":   cmp.Or(o.FirstEpochIn, time.Hour).Milliseconds(),
		"maxEpochsAhead": cmp.Or(o.MaxEpochsAhead, 53),
	}, &started)
	s.Endpoint = s.AddEndpoint()
	return s
}

// Config names the deployment and its first endpoint, with no rate limit and a new Dir.
func (s *StandIn) Config() sui.Config {
	config := s.config
	config.Endpoints, config.Dir = []string{s.Addr}, s.t.TempDir()
	return config
}

// Fund gives an address a coin of 1000 SUI and one of a million WAL.
func (s *StandIn) Fund(address chain.Address) {
	s.t.Helper()
	s.Give(address, SUI, 0, 1000*Coin)
	s.Give(address, WAL, 0, 1_000_000*Coin)
}

// Token is SUI or WAL.
type Token bool

// The tokens.
const (
	SUI Token = false
	WAL Token = true
)

func decimal(n uint64) string { return strconv.FormatUint(n, 10) }

// Give adds to an address's balance, and gives it coins of those values.
func (s *StandIn) Give(address chain.Address, token Token, balance uint64, coins ...uint64) {
	s.t.Helper()
	values := []string{}
	for _, value := range coins {
		values = append(values, decimal(value))
	}
	s.do("give", object{"address": address, "wal": token, "balance": decimal(balance), "coins": values}, nil)
}

// OwnThroughConsensus gives all that an address now owns a consensus-address owner, as a sender can with
// transfer::party_transfer. Such objects are listed as the address's, but are not owned inputs.
func (s *StandIn) OwnThroughConsensus(address chain.Address) {
	s.t.Helper()
	s.do("ownThroughConsensus", address, nil)
}

// AdvanceClock moves the chain's time forward.
func (s *StandIn) AdvanceClock(d time.Duration) {
	s.t.Helper()
	s.do("advanceClock", d.Milliseconds(), nil)
}

// MakeDue moves the clock to where every Operator.Run makes the next timed call:
// the end of voting, or once that is made, the epoch change. In epoch 0 it is both.
func (s *StandIn) MakeDue() {
	s.t.Helper()
	s.do("makeDue", nil, nil)
}

// EndVoting moves the clock on and selects the next committee, as any account on Sui may.
func (s *StandIn) EndVoting() {
	s.t.Helper()
	s.do("endVoting", nil, nil)
}

// StartChange moves the clock on, ends the voting if need be, and begins the next epoch.
func (s *StandIn) StartChange() {
	s.t.Helper()
	s.do("startChange", nil, nil)
}

// AdvanceSuiEpoch ends epochs of Sui itself, which frees locked objects, and sets the gas price.
func (s *StandIn) AdvanceSuiEpoch(epochs int, gasPrice uint64) {
	s.t.Helper()
	s.do("advanceSuiEpoch", object{"epochs": epochs, "gasPrice": decimal(gasPrice)}, nil)
}

// SetStake sets a node's stake for the next committee. With none it leaves.
func (s *StandIn) SetStake(node chain.NodeID, frost uint64) {
	s.t.Helper()
	s.do("setStake", object{"node": node, "stake": decimal(frost)}, nil)
}

// SetPrices changes every member's votes, and so the prices, in mid-epoch.
func (s *StandIn) SetPrices(storage, write uint64) {
	s.t.Helper()
	s.do("setPrices", object{"storage": decimal(storage), "write": decimal(write)}, nil)
}

// AddPool makes a node without stake, with fields that RegisterNode would not write.
func (s *StandIn) AddPool(name, address string, key chain.PublicKey, networkKey []byte) (node chain.NodeID) {
	s.t.Helper()
	s.do("addPool", object{"name": name, "address": address, "key": key.Bytes(), "networkKey": networkKey}, &node)
	return node
}

// Metadata is a node's NodeMetadata.
type Metadata struct {
	ImageURL    string `json:"image_url"`
	ProjectURL  string `json:"project_url"`
	Description string `json:"description"`
	// Extra are keys and values, in stored order.
	Extra [][2]string `json:"extra_fields"`
}

// SetMetadata replaces a node's metadata.
func (s *StandIn) SetMetadata(node chain.NodeID, m Metadata) {
	s.t.Helper()
	s.do("setMetadata", object{"node": node, "metadata": m}, nil)
}

// Metadata returns a node's metadata.
func (s *StandIn) Metadata(node chain.NodeID) (m Metadata) {
	s.t.Helper()
	s.do("metadata", node, &m)
	return m
}

// AddMember funds a wallet, registers a node with it, and stakes 1 WAL. With c.APIAddress and no c.Addrs the node
// looks like one of production's; with both, it speaks libp2p too. Votes and capacity that are zero get defaults.
func (s *StandIn) AddMember(wallet *chain.Wallet, c sui.Candidate) chain.NodeID {
	s.t.Helper()
	s.Fund(wallet.Address())
	connection, err := sui.Dial(s.t.Context(), s.Config())
	if err != nil {
		s.t.Fatal(err)
	}
	defer connection.Close()
	c.StoragePrice, c.WritePrice, c.Capacity = cmp.Or(c.StoragePrice, 100), cmp.Or(c.WritePrice, 2000), cmp.Or(c.Capacity, 1<<40)
	node, err := connection.Account(wallet).RegisterNode(s.t.Context(), c)
	if err != nil {
		s.t.Fatal(err)
	}
	s.SetStake(node, Coin)
	return node
}

// Upgrade publishes the next version of the contracts and migrates to it.
func (s *StandIn) Upgrade() {
	s.t.Helper()
	s.do("upgrade", nil, nil)
}

// Event is an event by its name and fields in Move. A u256 is decimal text.
type Event struct {
	Name   string         `json:"name"`
	Fields map[string]any `json:"fields"`
	// LookAlike gives it the type of another package's module events.
	LookAlike bool `json:"lookAlike"`
	// UpgradeFirst puts an Upgrade just before it, in the same transaction.
	UpgradeFirst bool `json:"upgradeFirst"`
}

// Emit makes one transaction that has these events and no other effect.
func (s *StandIn) Emit(events ...Event) {
	s.t.Helper()
	s.do("emit", events, nil)
}

// Transactions counts distinct signed transactions.
type Transactions struct {
	// Signed have arrived, and Executed have run; of those, Failed only spent gas.
	Signed, Executed, Failed int
	// Equivocations counts the transactions that arrived for an object which another had locked.
	Equivocations int
}

// Transactions returns the counts so far.
func (s *StandIn) Transactions() (counts Transactions) {
	s.t.Helper()
	s.do("transactions", nil, &counts)
	return counts
}

// LastFailed returns the newest transaction that only spent gas.
func (s *StandIn) LastFailed() (tx chain.Digest) {
	s.t.Helper()
	s.do("lastFailed", nil, &tx)
	return tx
}
