package walrusd

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/internal/spill"
	"github.com/walrusd/walrusd/internal/survey"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols"
)

const (
	// checkTimeout bounds each check that waits for another process.
	checkTimeout = 10 * time.Second
	lowDisk      = 2 << 30
	slowSync     = time.Second
)

func newDoctor() *cobra.Command {
	d := new(doctor)
	command := &cobra.Command{
		Use:   "doctor",
		Short: "Check a node's key, disk, clock, chain and reachability",
		Long: `Check a node's key, files, disk, clock and chain, and whether members can dial it,
and say what to change. Give it the flags or the --config of the node, which may
be running or not. It changes nothing, and fails if it finds a problem.`,
		Args: cli.Args(0, 0, ""),
		RunE: func(command *cobra.Command, _ []string) error { return d.run(command.Context()) },
	}
	d.flags.register(command.Flags())
	return command
}

type verdict string

const (
	fine    verdict = "ok"
	warning verdict = "warning"
	problem verdict = "PROBLEM"
	skipped verdict = "skipped"
)

// doctor examines one node.
type doctor struct {
	nodeSetup
	// health is nil unless the node runs and answers.
	health *protocols.Health
	// forked is set once this node's own fork has been reported.
	forked   bool
	problems int
}

func (d *doctor) report(check string, v verdict, format string, args ...any) {
	if v == problem {
		d.problems++
	}
	fmt.Printf("%-8s %-6s %s\n", v, check, cli.Printable(fmt.Sprintf(format, args...)))
}

func (d *doctor) run(ctx context.Context) (err error) {
	// The owners come first, since a file of another user's can make any later step fail.
	if err = d.load(errors.New("holds a devnet, and doctor checks one node; use `walrus health`")); d.dir != "" {
		d.checkOwners()
	}
	if err != nil {
		return err
	}
	if _, _, err = d.flags.gateway.Config(); err != nil {
		return cli.Usagef("%w", err)
	}
	if d.running, err = d.dir.Running(); err != nil {
		return err
	}
	d.checkNode(ctx)
	d.checkKey()
	d.checkDisk()
	d.checkFiles()
	d.checkNetwork(ctx)
	if d.problems > 0 {
		return fmt.Errorf("found %s", units.Count(d.problems, "problem"))
	}
	return nil
}

func (d *doctor) checkNode(ctx context.Context) {
	if !d.running {
		d.report("node", skipped, "no walrusd is running in %s", d.dir)
		return
	}
	gateway, _, _ := d.flags.gateway.Config() // for the token alone
	health, err := fetchHealth(ctx, d.contact.HTTP, gateway.Token)
	if errors.Is(err, errNeedsToken) {
		d.report("node", skipped, "%v", err)
		return
	} else if err != nil {
		d.report("node", problem, "walrusd has %s open, but does not answer (%v); read its log, or restart it", d.dir, err)
		return
	}
	d.health = &health
	defer d.reportFindings(survey.Findings(&health))
	switch {
	case health.Chain.Fork != "":
		d.report("node", warning, "it runs, with %s in epoch %d, but its ledger is in doubt", units.Count(health.Shards, "shard"), health.Epoch)
	case health.Status == protocols.Starting:
		d.report("node", problem, "it is still starting after %s; its log says what it waits for", units.FormatDuration(time.Duration(health.UptimeSecs)*time.Second))
	case health.Chain.Error != "":
		d.report("node", problem, "it cannot follow the chain: %s", health.Chain.Error)
	case health.Status == protocols.Candidate && d.config.Sui != nil:
		d.report("node", warning, "it has no shards yet; it gets them in an epoch whose committee counts its stake")
	case health.Status == protocols.Candidate:
		d.report("node", warning, "it has no shards yet; the founder, or another administrator, must run `walrus admit %s`, and it gets them when the epoch changes", health.PeerID)
	case health.Status == protocols.Retired && health.LeavingShards > 0:
		d.report("node", warning, "it is retired, but still keeps %s for their new owners; keep it running", units.Count(health.LeavingShards, "shard"))
	case health.MissingBlobs > 0:
		d.report("node", warning, "it is %s, and has %s to heal; `walrus health --detail` shows the progress", survey.Status(&health), units.Count(health.MissingBlobs, "blob"))
	default:
		d.report("node", fine, "it is %s, with %s in epoch %d", health.Status, units.Count(health.Shards, "shard"), health.Epoch)
	}
}

func (d *doctor) reportFindings(findings []survey.Finding) {
	for _, finding := range findings {
		switch text := finding.Describe(units.FormatSize); finding.Topic {
		case survey.TopicFork:
			d.forked = true
			d.report("ledger", problem, "forked: %s", text)
		case survey.TopicUnreadable:
			d.report("blobs", problem, "unreadable: %s. %s", text, survey.UnreadableAdvice)
		case survey.TopicFull:
			d.report("node", problem, "full: %s", text)
		case survey.TopicSetAside:
			d.report("blobs", warning, "set aside: %s", text)
		case survey.TopicWarning:
			d.report("node", problem, "%s", text)
		case survey.TopicChain: // checkNode has reported it
		}
	}
}

var errNeedsToken = errors.New("the network is closed and --http is not on loopback, so its health needs the node's --token-file")

func fetchHealth(ctx context.Context, url, token string) (health protocols.Health, err error) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url+"/v1/health", nil)
	if err != nil {
		return health, err
	}
	request.Header.Set("Authorization", "Bearer "+token)
	direct := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := direct.Do(request)
	if err != nil {
		return health, err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusUnauthorized {
		return health, errNeedsToken
	} else if response.StatusCode != http.StatusOK {
		return health, errors.New(response.Status)
	}
	err = json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(&health)
	return health, err
}

func (d *doctor) checkKey() {
	path, err := d.flags.keyPath(d.dir)
	if d.flags.keyFile == "" && d.contact.KeyFile != "" {
		path = d.contact.KeyFile
	}
	if err == nil {
		err = checkKeyMayBeNew(path, d.dir, d.contact)
	}
	var self peer.ID
	if err == nil {
		if d.config.Key, err = p2p.LoadKey(path); err == nil {
			self, err = peer.IDFromPrivateKey(d.config.Key)
		}
	}
	info, statErr := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		d.report("key", skipped, "there is none at %s yet; walrusd will create it", path)
	case err != nil:
		d.report("key", problem, "%v", err)
	case holdsNode(d.dir) && d.contact.PeerID != "" && d.contact.PeerID != self.String():
		d.report("key", problem, "%s is peer %s, but %s belongs to peer %s; use that peer's key, or another --data-dir", path, self, d.dir, d.contact.PeerID)
	case statErr == nil && info.Mode().Perm()&0o077 != 0 && runtime.GOOS != "windows":
		d.report("key", warning, "other users can read it; run `chmod 600 %s`", cli.Quote(path))
	default:
		d.report("key", fine, "%s is peer %s", path, self)
	}
}

func (d *doctor) checkDisk() {
	existing := d.dir
	for !existing.Has(".") && filepath.Dir(string(existing)) != string(existing) {
		existing = datadir.Dir(filepath.Dir(string(existing)))
	}
	took, err := timeSync(existing)
	if err != nil {
		d.report("disk", problem, "cannot write to %s (%v); check that its disk is mounted, who owns it, and that there is space", existing, err)
		return
	}
	free, err := existing.Free()
	capacity, stored := d.config.Capacity, int64(0)
	if d.health != nil {
		capacity, stored = d.health.Disk.Capacity, d.health.Disk.StoredBytes
	}
	switch {
	case err != nil:
		d.report("disk", problem, "cannot tell the free space of %s: %v", existing, err)
	case inMemory(string(existing)):
		d.report("disk", warning, "%s is held in memory, and is lost at a reboot; stop the node, copy it to a disk, and give that as --data-dir", existing)
	case free < max(lowDisk, uint64(max(d.config.Reserve, 0))):
		d.report("disk", warning, "only %s are free, and writes are refused at the --reserve; free some space outside the data directory", units.FormatSize(free))
	case capacity > 0 && stored >= capacity/10*9:
		d.report("disk", warning, "%s of the %s allowed are used; raise --capacity", units.FormatSize(stored), units.FormatSize(capacity))
	case capacity-stored > int64(free) && (d.health != nil || !holdsNode(d.dir)):
		d.report("disk", warning, "--capacity promises %s more, but only %s are free; lower it", units.FormatSize(capacity-stored), units.FormatSize(free))
	case took > slowSync:
		d.report("disk", warning, "syncing a small file took %s, and every write waits for that; use a local disk with less load", units.FormatDuration(took))
	default:
		d.report("disk", fine, "%s has %s free, and syncs a small file in %s", existing, units.FormatSize(free), units.FormatDuration(max(took, time.Millisecond)))
	}
}

func timeSync(dir datadir.Dir) (time.Duration, error) {
	f, err := spill.Create(string(dir))
	if err != nil {
		return 0, err
	}
	defer f.Close()
	start := time.Now()
	if _, err = f.Write(make([]byte, 64<<10)); err == nil {
		err = f.Sync()
	}
	return time.Since(start), err
}
