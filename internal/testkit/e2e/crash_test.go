package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/protocols"
)

// filesIn lists the files under dir, relative to it.
func filesIn(t *testing.T, dir string) (files []string) {
	t.Helper()
	err := fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files = append(files, path)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return files
}

// checkTidy stops a node, which must then have only the files that it keeps for good.
func checkTidy(t *testing.T, n *rig.Node) {
	t.Helper()
	n.Stop()
	kept := []string{"ballast", "contact.json", "index.db", "ledger.db", "ledger.reserve", "ledger.votes", "lock", "peers.json", "wallet"}
	for _, file := range filesIn(t, n.Home) {
		payload, _ := filepath.Match("data/payload/*.db", file)
		note, _ := filepath.Match(".local/state/walrusd/*-*.json", file) // of the network that the key has served
		if !payload && !note && file != "key.pem" && file != "key.pem.served.json" && !slices.Contains(kept, strings.TrimPrefix(file, "data/")) {
			t.Errorf("%s has left %s", n.Name, file)
		}
	}
}

func TestKillDuringWritesLosesNothingConfirmed(t *testing.T) {
	t.Parallel()
	for _, members := range []int{1, 4} {
		t.Run(fmt.Sprint(members, " nodes"), func(t *testing.T) {
			t.Parallel()
			net := committee(t, members, "--shards", "13")
			var confirmed, cut []rig.Blob
			// A kill may fall between stores, so go on until three have not.
			for kills, hits := 0, 0; hits < 3; kills++ {
				if kills == 50 {
					t.Fatalf("only %d kills have cut a store short", hits)
				}
				traffic := rig.StartTraffic(t, 1<<20, 0, net.Founder, net.Nodes[members-1], net.Nodes[members/2])
				traffic.Await(1)
				for _, n := range net.Nodes {
					n.Process().Signal(os.Kill)
				}
				log := traffic.Stop()
				confirmed, cut = append(confirmed, log.Confirmed...), append(cut, log.Failed...)
				if slices.ContainsFunc(log.Errors, func(err error) bool { return strings.Contains(err.Error(), `Put "`) }) {
					hits++
				}
				for _, n := range net.Nodes {
					n.Kill()
					// This is what a kill leaves in the instant before a temporary file is unlinked or renamed.
					if err := errors.Join(os.MkdirAll(filepath.Join(n.Dir, "tmp"), 0o700),
						os.WriteFile(filepath.Join(n.Dir, ".peers.json.12345"), nil, 0o600),
						os.WriteFile(filepath.Join(n.Dir, "tmp", "walrus-spill-LEFT"), nil, 0o600)); err != nil {
						t.Fatal(err)
					}
					n.Resume()
				}
				check(t, net.Founder, log.Confirmed...)
			}
			for _, blob := range cut {
				blob, err := net.Founder.Store(blob)
				if err != nil {
					t.Fatalf("repeating a store that the kill cut short: %v", err)
				}
				confirmed = append(confirmed, blob)
			}
			check(t, net.Nodes[members-1], confirmed...)
			for _, n := range net.Nodes {
				if h := n.AwaitWhole(); h.Healing.DamagedSlivers > 0 || h.Blobs != int64(len(confirmed)) {
					t.Errorf("with %d blobs confirmed, %s reports %+v", len(confirmed), n.Name, h)
				}
			}
			for _, n := range net.Nodes {
				checkTidy(t, n)
			}
		})
	}
}

func TestInterruptedCommandsLeaveNoFiles(t *testing.T) {
	t.Parallel()
	const slow = "100KB/s"
	net := committee(t, 1, "--shards", "31", "--max-download-rate", slow)
	node, user, blob := net.Founder, net.Founder.CLI(), rig.NewBlob(6<<20)
	end := func(p *rig.Process, signal os.Signal, code int) {
		t.Helper()
		p.Signal(signal)
		var exit *exec.ExitError
		if err := p.Wait(); !errors.As(err, &exit) || exit.ExitCode() != code {
			t.Errorf("wanted exit code %d, got %v", code, err)
		}
		if files := filesIn(t, user.Home); len(files) > 0 {
			t.Errorf("%v has left %v", signal, files)
		}
	}

	storing := user.Launch(blob.Bytes(), "store", "-")
	node.Await("see the registration", func(h protocols.Health) bool { return h.Blobs == 1 })
	end(storing, os.Interrupt, 130)

	node.Stop()
	node.Start("--max-upload-rate", slow)
	blob, err := user.Store(blob)
	if err != nil {
		t.Fatal(err)
	}
	if objects, err := rig.JSON[[]struct{}](user, "list-blobs"); err != nil || len(objects) != 1 {
		t.Errorf("the second store did not resume the first: %d objects, %v", len(objects), err)
	}

	served := node.Metric("walrus_served_bytes_total")
	reading := user.Launch(nil, "read", blob.ID, "--out", "copy")
	awaitMetric(t, node, "walrus_served_bytes_total", served+1)
	end(reading, os.Interrupt, 130)
	check(t, node, blob)
	checkTidy(t, node)
}
