package node_test

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"go/ast"
	"go/constant"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
	identifypb "github.com/libp2p/go-libp2p/p2p/protocol/identify/pb"
	"github.com/multiformats/go-multiaddr"
	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/node/admin"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols"
)

// What a stranger gets on a protocol of a closed network.
type strangersShare int

const (
	reset strangersShare = iota
	refusalWithAdvice
	identifyWithoutAddresses
	challengeAlone
	silence
)

// A protocol that is missing here fails TestAStrangerFindsNoWayIn, so that someone decides what it may give away.
var strangersGet = map[protocol.ID]strangersShare{
	"/walrus/sliver/1": refusalWithAdvice, "/walrus/symbol/1": refusalWithAdvice, "/walrus/metadata/1": refusalWithAdvice,
	"/walrus/ledger/1": refusalWithAdvice, "/walrus/net/1": refusalWithAdvice, "/walrus/consensus/1": reset,
	"/walrus/access/1": challengeAlone, "/ipfs/id/1.0.0": identifyWithoutAddresses, "/ipfs/id/push/1.0.0": silence,
	"/meshsub/1.0.0": reset, "/meshsub/1.1.0": reset, "/meshsub/1.2.0": reset, "/meshsub/1.3.0": reset, "/floodsub/1.0.0": reset,
	"/libp2p/circuit/relay/0.2.0/hop": reset, "/libp2p/circuit/relay/0.2.0/stop": reset,
	"/libp2p/dcutr": reset, "/libp2p/autonat/2/dial-request": reset, "/ipfs/ping/1.0.0": reset,
	"/added/later": reset,
}

// routers says of each package that routes or serves HTTP whether it is the node API, or else stands behind
// the gateway. One that is missing here fails the test too.
var routers = map[string]bool{
	"internal/nodeapi": true, "client/gateway": false, "node/admin": false, "cmd/internal/walrus": false, "cmd/internal/serve": false,
}

// staticPage matches the files of the status page, which ask for the token and hold no data.
var staticPage = regexp.MustCompile(`^/(page/\w+\.(html|css|js|svg))?$`)

func TestAStrangerFindsNoWayIn(t *testing.T) {
	t.Parallel()
	n := start(t, 2, 10, func(_ int, c *node.Config) { c.API.Listen, c.Genesis.Rules = "127.0.0.1:0", 0 }) // only the newest rules can close
	secret, member := n.storeMany(1, 1000)[0], n.Node(1)
	member.Host().SetStreamHandler("/added/later", func(s network.Stream) { _, _ = s.Write(secret.data); _ = s.Close() })

	// While the network is open, the stranger reads and takes part in gossip.
	topic := protocols.CertificateTopic(n.state().Network)
	strangersGossip, membersGossip := must(n.rawHost.PubSub(topic))(t), must(member.Host().PubSub(topic))(t)
	defer must(must(strangersGossip.Join(topic))(t).Subscribe())(t).Cancel()
	awaitGossip := func(want ...peer.ID) {
		t.Helper()
		slices.Sort(want)
		eventually(t, func() error {
			got, heard := slices.Sorted(slices.Values(membersGossip.ListPeers(topic))), strangersGossip.ListPeers(topic)
			if !slices.Equal(got, want) || len(heard) > 0 != slices.Contains(want, n.rawHost.ID()) {
				return fmt.Errorf("the member gossips with %v and the stranger with %v, want %v", got, heard, want)
			}
			return nil
		})
	}
	awaitGossip(n.id(0), n.rawHost.ID())
	must(n.raw.Status(n.ctx, n.id(1), secret.ID))(t)

	check(t, n.founder.SetClosed(n.ctx, true))
	awaitGossip(n.id(0))
	n.mustRead(secret)

	t.Run("protocols", func(t *testing.T) {
		for _, id := range member.Host().Mux().Protocols() {
			share, known := strangersGet[id]
			if !known {
				t.Errorf("say in strangersGet what a stranger gets on %s", id)
			} else if err := n.knock(member, id, share); err != nil {
				t.Errorf("%s: %v", id, err)
			}
		}
		if _, err := n.raw.Status(n.ctx, n.id(1), secret.ID); !errors.Is(err, protocols.NoAccess) {
			t.Errorf("a blob's status gave %v", err)
		}
	})
	t.Run("the node writes nothing unasked", func(t *testing.T) {
		for _, id := range []protocol.ID{"/meshsub/1.1.0", identify.IDPush, "/added/later"} {
			if _, err := member.Host().OpenStream(n.ctx, n.rawHost.ID(), id); err == nil || !strings.Contains(err.Error(), "not admitted") {
				t.Errorf("opening %s to the stranger gave %v", id, err)
			}
		}
	})
	t.Run("routes", func(t *testing.T) {
		metrics := prometheus.NewRegistry()
		pages := must(admin.New(admin.Config{Health: member.Health, Client: member.Client, Metrics: metrics}))(t)
		web := must(gateway.New(gateway.Config{
			Client: member.Client, Token: "token", Fallback: pages, ManageAccount: true, Relay: gateway.RelayConfig{Open: true}, AllowOrigins: []string{"*"},
			PublicPaths: admin.PagePaths(),
		}))(t)
		api := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}}
		defer api.CloseIdleConnections()
		routes := findRoutes(t)
		if !slices.Contains(routes["internal/nodeapi"], "/v1/migrate/sync_shard") || !slices.Contains(routes["node/admin"], "/v1/health") || len(routes["client/gateway"]) < 15 {
			t.Fatalf("routes have been missed: %v", routes)
		}
		for pkg, paths := range routes {
			for _, path := range slices.Concat(paths, admin.PagePaths(), []string{"/added/later"}) {
				path = regexp.MustCompile(`\{.*?\}`).ReplaceAllString(strings.TrimSuffix(path, "{$}"), secret.ID.String())
				for _, method := range []string{http.MethodGet, http.MethodPut, http.MethodPost, http.MethodDelete} {
					want, reply := http.StatusUnauthorized, httptest.NewRecorder()
					if routers[pkg] {
						want = http.StatusForbidden
						response := must(api.Do(must(http.NewRequest(method, "https://"+member.APIAddr().String()+path, nil))(t)))(t) //nolint:bodyclose // closed below
						_, err := io.Copy(reply.Body, response.Body)
						check(t, errors.Join(err, response.Body.Close()))
						reply.Code = response.StatusCode
					} else {
						web.ServeHTTP(reply, httptest.NewRequest(method, path, nil))
					}
					body := reply.Body.String()
					fine := reply.Code == want && strings.Contains(body, chain.ErrNoAccess.Error())
					if !routers[pkg] && strings.HasPrefix(path, "/v1/tickets/") { // which checks a credential of its own
						fine = reply.Code >= http.StatusBadRequest
					} else if !routers[pkg] && staticPage.MatchString(path) {
						fine = !strings.Contains(body, n.id(1).String()) && !strings.Contains(body, secret.ID.String())
					}
					if !fine {
						t.Errorf("%s %s of %s gave %d: %.200s", method, path, pkg, reply.Code, reply.Body)
					}
				}
			}
		}
	})
	t.Run("an invited node gossips and gets shards", func(t *testing.T) {
		invitation := must(n.founder.Invite(n.ctx, local.InviteOptions{Lifetime: time.Hour}))(t)
		key, _, err := p2p.LoadOrCreateKey(filepath.Join(t.TempDir(), "key.pem"))
		check(t, err)
		config := node.Config{Key: key, Dir: t.TempDir(), Token: invitation}
		config.P2P.Listen = []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")}
		friend := must(node.Start(config))(t)
		defer friend.Close()
		awaitGossip(n.id(0), friend.Host().ID())
		eventually(t, func() error {
			if h := friend.Health(); h.Status != protocols.Active || h.Disk.StoredBytes == 0 {
				return fmt.Errorf("its health is %+v", h)
			}
			return nil
		})
	})
	t.Run("an allowed account calls a member through a relay", func(t *testing.T) {
		relay := peer.AddrInfo{ID: n.id(0), Addrs: n.Node(0).Host().Addrs()}
		must(circuit.Reserve(n.ctx, member.Host(), relay))(t)
		relayed := must(p2p.ParsePeers([]string{fmt.Sprintf("%s/p2p/%s/p2p-circuit/p2p/%s", relay.Addrs[0], relay.ID, n.id(1))}))(t)
		host, wallet := must(p2p.New(p2p.Config{}))(t), chain.NewWallet([32]byte{1})
		defer host.Close()
		if _, err := local.DialAs(n.ctx, host, relayed, wallet, nil); !errors.Is(err, chain.ErrNoAccess) || len(host.Network().ConnsToPeer(n.id(1))) > 0 {
			t.Fatalf("a stranger got %v, and connections to %v", err, host.Network().Peers())
		}
		check(t, n.founder.Allow(n.ctx, wallet.Address()))
		allowed := must(p2p.New(p2p.Config{}))(t)
		defer allowed.Close()
		must(local.DialAs(n.ctx, allowed, []peer.AddrInfo{relay}, wallet, nil))(t)
		allowed.Peerstore().AddAddrs(n.id(1), relayed[0].Addrs, time.Hour)
		if via := must(allowed.Network().DialPeer(n.ctx, n.id(1)))(t).RemoteMultiaddr(); !strings.Contains(via.String(), "p2p-circuit") {
			t.Fatalf("it was called at %s", via)
		}
		raw := protocols.NewClient(protocols.Over(allowed), protocols.ClientConfig{Network: n.state().Network, Shards: 10})
		must(raw.Status(n.ctx, n.id(1), secret.ID))(t)
	})
	t.Run("a Go program needs only a token and a wallet", func(t *testing.T) {
		invitation := must(n.founder.Invite(n.ctx, local.InviteOptions{Lifetime: time.Hour, Writer: true}))(t)
		invitation.Peers = []peer.AddrInfo{{ID: n.id(0), Addrs: n.Node(0).Host().Addrs()}} // so that the member sees no redemption
		c := must(client.Dial(n.ctx, client.Config{Peers: []string{invitation.Text()}, Wallet: chain.NewWallet([32]byte{2})}))(t)
		defer c.Close()
		must(c.Health(n.ctx, n.id(1)))(t)
		check(t, readBack(n.ctx, c, secret))
	})
}

// knock sends a node an empty frame from the stranger's host, and checks what comes back.
func (n *testnet) knock(to *node.Node, id protocol.ID, want strangersShare) error {
	s, err := n.rawHost.OpenStream(n.ctx, to.Host().ID(), id)
	var got []byte
	if err == nil {
		defer func() { _ = s.Reset() }()
		_, _ = s.Write([]byte{0}) // the node may have answered already
		_ = s.CloseWrite()
		got, err = io.ReadAll(s)
	}
	advised := bytes.Contains(got, []byte("`walrus admit "+n.rawHost.ID().String()+"`"))
	var identity identifypb.Identify
	var fine bool
	switch network := n.state().Network; want {
	case reset:
		fine = len(got) == 0 && isGated(err)
	case refusalWithAdvice:
		fine = advised && len(got) < 350 && !bytes.Contains(got, network[:])
	case challengeAlone:
		fine = advised && len(got) < 400 && bytes.Contains(got, network[:])
	case silence:
		fine = len(got) == 0
	case identifyWithoutAddresses:
		fine = protodelim.UnmarshalFrom(bytes.NewReader(got), &identity) == nil &&
			proto.Equal(&identity, &identifypb.Identify{PublicKey: identity.PublicKey, ObservedAddr: identity.ObservedAddr})
	}
	if !fine {
		return fmt.Errorf("a stranger got %q and %w", got, err)
	}
	return nil
}

func isGated(err error) bool {
	reset, ok := errors.AsType[*network.StreamError](err)
	return ok && reset.ErrorCode == network.StreamGated
}

// findRoutes returns, by package, the paths that the routers have. An http.ServeMux does not list its
// patterns, so they are taken from the source: every constant there that looks like one.
func findRoutes(t *testing.T) map[string][]string {
	routes, serves := map[string][]string{}, regexp.MustCompile(`http\.(NewServeMux|Server\{|Serve\(|ListenAndServe|Handle\(|HandleFunc\()`)
	packages := map[string]bool{}
	check(t, filepath.WalkDir("..", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && entry.Name() == "testkit" {
			return filepath.SkipDir
		}
		if isSource(path) && serves.Match(must(os.ReadFile(path))(t)) {
			packages[filepath.ToSlash(filepath.Dir(path))[len("../"):]] = true
		}
		return err
	}))
	for pkg := range packages {
		if _, known := routers[pkg]; !known {
			t.Errorf("package %s serves HTTP: see that a closed network's guard stands before it, and add it to routers", pkg)
		}
		routes[pkg] = pathConstants(t, pkg)
	}
	routes["client/gateway"] = append(routes["client/gateway"], pathConstants(t, "client/internal/uploadrelay")...)
	return routes
}

func isSource(path string) bool {
	return strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go")
}

func pathConstants(t *testing.T, pkg string) []string {
	positions, pattern := token.NewFileSet(), regexp.MustCompile(`^(?:[A-Z]+ )?(/[\w/{}.$-]*)$`)
	var files []*ast.File
	for _, path := range must(filepath.Glob(filepath.Join("..", pkg, "*.go")))(t) {
		if isSource(path) {
			files = append(files, must(parser.ParseFile(positions, path, nil, 0))(t))
		}
	}
	// Without its imports the package has errors, but its own constants are still worked out.
	info := &types.Info{Types: map[ast.Expr]types.TypeAndValue{}}
	_, _ = (&types.Config{Error: func(error) {}}).Check(pkg, positions, files, info)
	paths := map[string]bool{}
	for _, expression := range info.Types {
		if value := expression.Value; value != nil && value.Kind() == constant.String {
			if match := pattern.FindStringSubmatch(constant.StringVal(value)); match != nil {
				paths[match[1]] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(paths))
}
