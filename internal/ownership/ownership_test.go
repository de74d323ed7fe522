//go:build unix

package ownership

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// These tests ask on behalf of a stranger, to whom the test's own files are another user's. The tests of package
// cmd use real users.
var stranger = User{UID: 54321, GID: 54321}

// tree makes files, and directories for names that end in a slash. Only those marked with "!" are closed to others.
func tree(t *testing.T, names ...string) string {
	dir := resolve(t.TempDir())
	for _, name := range append([]string{"/"}, names...) {
		name, closed := strings.CutPrefix(name, "!")
		path, mode := filepath.Join(dir, name), os.FileMode(0o777)
		if closed {
			mode = 0o755
		}
		var err error
		if strings.HasSuffix(name, "/") {
			err = os.MkdirAll(path, 0o700)
		} else {
			err = os.WriteFile(path, nil, 0o600)
		}
		if err != nil || os.Chmod(path, mode) != nil {
			t.Fatal(name, err)
		}
	}
	return dir
}

func TestOnlyANodesOwnFilesAreAdvisedOn(t *testing.T) {
	for _, c := range []struct{ files, tops string }{
		{"index.db payload/ payload/1.db", ""},
		{"index.db payload/ !payload/1.db !payload/2.db !ledger.db", "ledger.db payload"},
		{"index.db !tmp/ !lock", "lock tmp"},
		{"contact.json node-0/ !node-0/index.db !node-0.pem", "node-0"},
		{"!/ index.db", ". (alone)"},
		{"!/ !index.db !photos/", ". (alone) index.db"},
		// A mount point, an operator's own files, and a key that only needs reading.
		{"index.db !lost+found/ payload/ !payload/lost+found/ !walrusd.yaml !index.db.bak !node-config.yaml !wallet", ""},
		// A mistyped --data-dir, such as /etc or /var.
		{"!/ !passwd", ""},
		{"!tmp/ !lock/", ""},
	} {
		dir := tree(t, strings.Fields(c.files)...)
		var tops []string
		for _, fault := range stranger.CheckDataDir(dir) {
			top, _ := filepath.Rel(dir, fault.Top)
			if tops = append(tops, top); fault.Reach == Alone {
				tops = append(tops, "(alone)")
			}
		}
		if !slices.Equal(tops, strings.Fields(c.tops)) {
			t.Errorf("with %s, the advice is for %q", c.files, tops)
		}
	}
}

func TestAdviceFollowsALinkedPayloadFolder(t *testing.T) {
	dir, disk := tree(t, "index.db"), tree(t, "!1.db")
	if err := os.Symlink(disk, filepath.Join(dir, "payload")); err != nil {
		t.Fatal(err)
	}
	if faults := stranger.CheckDataDir(dir); len(faults) != 1 || faults[0].Top != disk || faults[0].Owner.UID != Me().UID {
		t.Errorf("got %+v", faults)
	}
}

func TestALinkToTheSystemsTemporaryFilesGetsNoAdvice(t *testing.T) {
	dir, shared := tree(t, "index.db"), tree(t, "!another-users")
	if os.Chmod(shared, os.ModeSticky|0o777) != nil || os.Symlink(shared, filepath.Join(dir, "tmp")) != nil {
		t.Fatal("cannot make the link")
	}
	if faults := stranger.CheckDataDir(dir); faults != nil {
		t.Errorf("got %+v", faults)
	}
}

func TestAFailureElsewhereGetsNoAdvice(t *testing.T) {
	if faults := stranger.CheckFailed(filepath.Join(tree(t, "!etc/"), "etc", "new")); faults != nil {
		t.Errorf("got %+v", faults)
	}
}
