package sui

import (
	"cmp"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
)

// Config names a Walrus deployment and the full nodes to reach it through.
type Config struct {
	// Endpoints are Sui full nodes, in order of preference: https://host:port,
	// http://host:port, or host:port, which uses TLS unless the host is loopback.
	Endpoints []string
	// Headers go with every request to every endpoint, for authentication.
	Headers map[string]string

	// System and Staking are the deployment's two shared objects.
	System, Staking chain.ObjectID
	// Treasury is the WAL ProtectedTreasury. Only an epoch change needs it.
	Treasury chain.ObjectID
	// Exchanges sell WAL for SUI, on a test network. Only Account.BuyWAL needs one.
	Exchanges []chain.ObjectID
	// ChainID, if set, is the only chain accepted: the genesis digest in base58,
	// or its first four bytes in hex. Otherwise the first endpoint to answer decides.
	ChainID string

	// Dir is where signed transactions wait for their outcome. Processes that
	// share a wallet must share it. Only transactions need it.
	Dir string

	// NodeKey is the BLS key of the storage node that uses this connection, if one does. Anyone can put that
	// node's peer key into another staking pool. A pool that has the peer key without this BLS key is shown
	// with no peer ID, so that the node does not mistake that pool's shards for its own.
	NodeKey chain.PublicKey

	// GasBudget, if set, is the gas budget of every transaction, in MIST. Otherwise a simulation sets it.
	GasBudget uint64

	// RateLimit is the most requests sent to one endpoint in any 30 seconds.
	// Zero means 100, the limit of the public full nodes; a negative value, no limit.
	RateLimit int
	// Timeout bounds one request. Zero means 20 seconds.
	Timeout time.Duration
	// AddrRefresh is how often members' addresses, which change without an
	// event, are read again. Zero means one minute.
	AddrRefresh time.Duration
}

func (c Config) withDefaults() Config {
	c.RateLimit = cmp.Or(c.RateLimit, 100)
	c.Timeout = cmp.Or(c.Timeout, 20*time.Second)
	c.AddrRefresh = cmp.Or(c.AddrRefresh, time.Minute)
	return c
}

// pollInterval is how often an idle follower asks for events, and how long a state is cached. Each of the two
// then takes at most 30% of the rate limit.
func (c Config) pollInterval() time.Duration {
	const shortest = 200 * time.Millisecond
	if c.RateLimit < 0 {
		return shortest
	}
	return max(shortest, rpc.Window*10/3/time.Duration(c.RateLimit))
}

// CheckEndpoint says what is wrong with the form of an endpoint. It dials nothing.
func CheckEndpoint(name string) error { return rpc.CheckEndpoint(name) }

// Preset returns the configuration of the public "mainnet" or "testnet".
func Preset(name string) (Config, bool) {
	var chainID, system, staking, treasury string
	var exchanges []chain.ObjectID
	switch name {
	case "mainnet":
		chainID = "35834a8a"
		system = "0x2134d52768ea07e8c43570ef975eb3e4c27a39fa6396bef985b5abc58d03ddd2"
		staking = "0x10b9d30c28448939ce6c4d6c6e0ffce4a7f8a4ada8248bdad09ef8b70e4a3904"
		treasury = "0x3a19b564728b56df21e0e2bd3582b2be00be992e27b44faf30611e15ae6eac91"
	case "testnet":
		chainID = "4c78adac"
		system = "0x6c2547cbbc38025cf3adac45f63cb0a8d12ecf777cdc75a4971612bf97fdf6af"
		staking = "0xbe46180321c30aab2f8b3501e24048377287fa708018a5b7c2792b35fe339ee3"
		treasury = "0x1dcbbb4fc81c39901be78fcaa6ee0be688512e5ceef11713ef7fe1e6f6a3131b"
		exchanges = []chain.ObjectID{
			mustID("0xf4d164ea2def5fe07dc573992a029e010dba09b1a8dcbc44c5c2e79567f39073"),
			mustID("0x19825121c52080bb1073662231cfea5c0e4d905fd13e95f21e9a018f2ef41862"),
			mustID("0x83b454e524c71f30803f4d6c302a86fb6a39e96cdfb873c2d1e93bc1c26a3bc5"),
			mustID("0x8d63209cf8589ce7aef8f262437163c67577ed09f3e636a9d8e0813843fb8bf1"),
		}
	default:
		return Config{}, false
	}
	return Config{
		Endpoints: []string{"https://fullnode." + name + ".sui.io:443"},
		ChainID:   chainID, System: mustID(system), Staking: mustID(staking), Treasury: mustID(treasury), Exchanges: exchanges,
	}, true
}

func mustID(s string) chain.ObjectID {
	id, err := chain.ParseObjectID(s)
	if err != nil {
		panic(err)
	}
	return id
}
