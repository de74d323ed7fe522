//go:build netns && linux

package e2e

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/internal/testkit/netlab"
	"github.com/walrusd/walrusd/protocols"
)

// TestHomes runs its scenarios all at once, whatever -parallel says, since they
// spend much of their time waiting for timers.
func TestHomes(t *testing.T) {
	var running sync.WaitGroup
	for name, scenario := range map[string]func(*testing.T){
		"BulkGoesDirect":            bulkGoesDirect,
		"RelayCarriesAll":           relayCarriesAll,
		"AddressChangesWhenPunched": func(t *testing.T) { addressChanges(t, netlab.PreservePorts) },
		"AddressChangesWhenRelayed": func(t *testing.T) { addressChanges(t, netlab.RandomizePorts) },
		"RelayDies":                 relayDies,
		"PartitionHeals":            partitionHeals,
		"TwentyBehindOneAddress":    twentyBehindOneAddress,
		"VotersAtHome":              votersAtHome,
		"TightUploadCap":            tightUploadCap,
	} {
		running.Go(func() { t.Run(name, scenario) })
	}
	running.Wait()
}

// A village is a public founder, homes behind a NAT each, and a user behind another.
type village struct {
	*rig.Network
	lab    *netlab.Lab
	public *netlab.Host
	homes  []*rig.Node
	nats   []*netlab.NAT
	user   *rig.CLI
}

func newVillage(t testing.TB, opts netlab.Options, mapping netlab.Mapping, homes, shards int) *village {
	v := &village{lab: netlab.New(t, opts)}
	v.public = v.lab.Public()
	v.Network = rig.Found(t, v.public, "--shards", fmt.Sprint(shards))
	var machines []rig.Machine
	for i := range homes {
		v.nats = append(v.nats, v.lab.NAT(mapping))
		machines = append(machines, v.nats[i].Host())
	}
	v.homes = v.Join(machines...)
	v.user = rig.NewCLI(t, v.lab.NAT(mapping).Host(), "--peer", v.Founder.Addr())
	v.Allow(v.user)
	v.Admit(v.homes...)
	v.Advance()
	for _, home := range v.homes {
		awaitRelay(home, v.Founder)
	}
	return v
}

func awaitRelay(home, relay *rig.Node) {
	home.Await("advertise its relay", func(h protocols.Health) bool {
		return slices.ContainsFunc(h.Addrs, func(addr string) bool { return strings.Contains(addr, relay.ID+"/p2p-circuit") })
	})
}

const largeBlob = 32 << 20

// live stores and reads a large blob, heals a wiped home, and moves shards
// between homes. It returns the bytes that the founder has relayed.
func (v *village) live(t *testing.T) float64 {
	blobs := store(t, v.user, 1, largeBlob)
	check(t, v.user, blobs...)

	wiped := v.homes[0]
	wiped.Await("get the blob", func(h protocols.Health) bool { return h.Disk.StoredBytes > largeBlob && h.MissingBlobs == 0 })
	wiped.Wipe()
	wiped.Resume()
	wiped.Await("heal", func(h protocols.Health) bool { return h.Healing.HealedBlobs == 1 && h.Status == protocols.Active })

	v.Admin.Must("admit", v.homes[1].ID, "--stake", "2000")
	v.Advance()
	if h := v.homes[1].AwaitWhole(); h.Shards != 40 || h.Healing.HealedBytes == 0 {
		t.Errorf("the home whose stake was doubled has %+v", h)
	}
	check(t, wiped, blobs...)
	return v.Founder.Metric("walrus_p2p_relayed_bytes_total")
}

func checkDoctor(t *testing.T, n *rig.Node, reachability, says string) {
	t.Helper()
	if reachability != "" {
		n.Await("become "+reachability, func(h protocols.Health) bool { return h.Reachability == reachability })
	}
	report, err := n.Doctor()
	if words := strings.Join(strings.Fields(report), " "); err != nil || !strings.Contains(words, says) || !strings.Contains(words, "ok chain") {
		t.Errorf("wanted %q of %s, got %v:\n%s", says, n.Name, err, report)
	}
}

func bulkGoesDirect(t *testing.T) {
	v := newVillage(t, netlab.Options{}, netlab.PreservePorts, 3, 100)
	relayed := v.live(t)
	t.Logf("the relay carried %.0f bytes", relayed)
	if relayed == 0 || relayed > largeBlob/32 {
		t.Error("that should be just the introductions")
	}
	checkDoctor(t, v.Founder, "public", "ok reach members have dialed it directly")
	checkDoctor(t, v.homes[1], "punched", "ok reach it is behind a NAT")
	v.homes[1].Stop()
	checkDoctor(t, v.homes[1], "", "warning reach members cannot dial back")
}

func relayCarriesAll(t *testing.T) {
	v := newVillage(t, netlab.Options{}, netlab.RandomizePorts, 3, 100)
	if relayed := v.live(t); relayed < 2*largeBlob {
		t.Errorf("the relay counted only %.0f bytes", relayed)
	}
	checkDoctor(t, v.homes[1], "relayed", "warning reach members reach it through a relay")
}

// withinAMinute repeats each service until it works.
func withinAMinute(t *testing.T, services ...func() error) {
	t.Helper()
	start, errs := time.Now(), make([]error, len(services))
	var trying sync.WaitGroup
	for i, service := range services {
		trying.Go(func() {
			for errs[i] = service(); errs[i] != nil && time.Since(start) < time.Minute; errs[i] = service() {
				time.Sleep(time.Second)
			}
		})
	}
	trying.Wait()
	took := time.Since(start).Round(time.Second)
	if err := errors.Join(errs...); err != nil {
		t.Fatalf("service was not back after %s: %v", took, err)
	}
	t.Logf("service was back after %s", took)
}

func addressChanges(t *testing.T, mapping netlab.Mapping) {
	// With four shards each, a write needs all three members.
	v := newVillage(t, netlab.Options{}, mapping, 2, 12)
	services := []func() error{storing(v.user), storing(v.Founder), storing(v.homes[0]), storing(v.homes[1])}
	withinAMinute(t, services...)
	v.nats[0].ChangeAddress()
	withinAMinute(t, services...)
}

// relayDies takes away each relay in turn, without a word, while the homes use it.
func relayDies(t *testing.T) {
	v := newVillage(t, netlab.Options{}, netlab.RandomizePorts, 2, 16)
	blob := store(t, v.homes[0], 1, 100_000)[0]
	site := v.lab.Public()
	second := v.Join(site)[0]
	v.Admit(second)
	v.Advance()
	for _, home := range v.homes {
		awaitRelay(home, second)
	}
	user, neighbour := rig.NewCLI(t, v.lab.NAT(netlab.RandomizePorts).Host(), "--peer", second.Addr()), v.homes[0].CLI()

	// Each member has four shards. A read needs two members, and a write three.
	v.lab.Partition(v.public)
	withinAMinute(t, func() error { return user.Check(blob) }, func() error {
		_, err := neighbour.Run("health", v.homes[1].ID, "--timeout", "20s")
		return err
	})
	v.lab.Heal()
	withinAMinute(t, storing(v.homes[0]), storing(v.homes[1]))
	v.lab.Partition(site)
	withinAMinute(t, storing(v.user), storing(v.homes[0]), storing(v.homes[1]))
}

func partitionHeals(t *testing.T) {
	v := newVillage(t, netlab.Options{}, netlab.PreservePorts, 3, 16)
	cut := v.homes[0]
	withinAMinute(t, storing(cut))
	v.lab.Partition(v.nats[0])
	missed := store(t, v.user, 2, 100_000)
	v.Admin.Must("admit", cut.ID, "--stake", "1500")
	epoch := v.BeginEpoch()
	checkWritesFail(t, cut, v.Founder)
	cut.Await("notice that it is alone", func(h protocols.Health) bool {
		return !slices.ContainsFunc(h.Addrs, func(addr string) bool { return strings.Contains(addr, "/p2p-circuit") })
	})

	v.lab.Heal()
	withinAMinute(t, storing(cut), func() error {
		h, err := cut.Health()
		if err == nil && (h.Epoch != epoch || h.Status != protocols.Active || h.Healing.HealedBlobs < int64(len(missed))) {
			err = fmt.Errorf("it has not caught up: %+v", h)
		}
		return err
	})
	check(t, cut, missed...)
}

func twentyBehindOneAddress(t *testing.T) {
	v := newVillage(t, netlab.Options{}, netlab.PreservePorts, 0, 63)
	nat := v.lab.NAT(netlab.PreservePorts)
	var machines []rig.Machine
	for range 20 {
		machines = append(machines, nat.Host())
	}
	homes := v.Join(machines...)
	v.Admit(homes...)
	v.Advance()
	ask := []string{"health", "--timeout", "1m"}
	for _, home := range homes {
		awaitRelay(home, v.Founder)
		ask = append(ask, home.ID)
	}
	v.user.Must(ask...) // which fails if one of them does not answer
	check(t, homes[0], store(t, v.user, 1, 1<<20)...)
	check(t, v.user, store(t, homes[19], 1, 1<<20)...)
}

// tightUploadCap fills a slow founder's uplink with reads. The ledger must get through.
func tightUploadCap(t *testing.T) {
	const rate, readers, objects = 40_000, 24, 60
	v := newVillage(t, netlab.Options{}, netlab.PreservePorts, 0, 100)
	blob := store(t, v.Founder, 1, 4<<20)[0]
	store(t, v.Founder, objects-1, 100)
	v.Founder.Stop()
	v.Founder.Start("--max-upload-rate", fmt.Sprint(rate, "B/s"))

	var reads []*rig.Process
	for i := range readers {
		reads = append(reads, v.user.Launch(nil, "read", blob.ID, "--out", fmt.Sprint("copy", i)))
	}
	awaitMetric(t, v.Founder, "walrus_requests_total", readers, "get_metadata")
	start, sent := time.Now(), v.Founder.Metric("process_network_transmit_bytes_total")
	if listed, err := rig.JSON[[]struct{}](v.Admin, "list-blobs"); err != nil || len(listed) != objects {
		t.Errorf("listed %d of %d objects: %v", len(listed), objects, err)
	}
	home := v.Join(v.lab.NAT(netlab.PreservePorts).Host())[0]
	v.Admit(home)
	store(t, home, 1, 1000)
	store(t, v.user, 1, 1000)
	if h, err := home.Health(); err != nil || h.Chain.Error != "" {
		t.Errorf("the home lost the ledger: %+v, %v", h, err)
	}
	// The interfaces also count headers, handshakes and the test's own requests.
	sent = v.Founder.Metric("process_network_transmit_bytes_total") - sent
	if took := time.Since(start); sent == 0 || sent > 2*rate*took.Seconds()+(1<<20) {
		t.Errorf("it sent %.0f bytes in %s", sent, took)
	}
	for _, read := range reads {
		if !read.Running() {
			t.Errorf("a read that needs most of an hour has ended: %v", read.Wait())
		}
	}
}
