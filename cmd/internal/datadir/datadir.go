// Package datadir is how a daemon and the commands beside it find each other: the default directories, and the
// lock, contact and wallet files in them. Start with Dir. note.go has the notes, kept outside of a data
// directory, on which networks a node has served.
package datadir

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"github.com/walrusd/walrusd/cmd/internal/outfile"
	"github.com/walrusd/walrusd/cmd/internal/settings"
)

const (
	contactVersion = 1
	contactName    = "contact.json"
	lockName       = "lock"
)

// ErrNewerFormat means that a later release wrote the file.
var ErrNewerFormat = errors.New("it has a newer format; upgrade walrus and walrusd")

// Dir is the data directory of a node or of a devnet.
type Dir string

// Default returns the data directory of the user's node.
func Default() (Dir, error) {
	base, err := os.Getenv("XDG_DATA_HOME"), error(nil)
	switch {
	case filepath.IsAbs(base):
	case runtime.GOOS == "windows":
		base, err = os.UserCacheDir() // %LocalAppData%, which does not roam
	case runtime.GOOS == "darwin":
		base, err = os.UserConfigDir()
	default:
		base, err = os.UserHomeDir()
		base = filepath.Join(base, ".local", "share")
	}
	if err != nil {
		return "", fmt.Errorf("there is no default data directory (%w); give --data-dir", err)
	}
	return Dir(filepath.Join(base, "walrusd")), nil
}

// DefaultDevnet returns the data directory of the user's devnet.
func DefaultDevnet() (Dir, error) {
	dir, err := Default()
	return dir + "-devnet", err
}

// Path returns the path of a file in the directory.
func (d Dir) Path(name string) string { return filepath.Join(string(d), name) }

// Has reports whether the directory holds a file of that name.
func (d Dir) Has(name string) bool {
	_, err := os.Stat(d.Path(name))
	return err == nil
}

// Contact says how to reach the daemon that last ran in a directory, and what it should remember for its
// next start. The daemon writes it at every start, so losing it loses no data.
type Contact struct {
	Version int    `json:"version"`
	PeerID  string `json:"peerId"`
	// Addrs reach the daemon from this machine, and end in its peer ID.
	Addrs []string `json:"addrs"`
	// HTTP is the gateway's URL.
	HTTP string `json:"http"`
	// Members are addresses of a few other nodes of the network.
	Members []string `json:"members,omitempty"`
	KeyFile string   `json:"keyFile,omitempty"`
	Joined  bool     `json:"joined,omitempty"`
	// Ports has the port that the daemon got for each address without a fixed one.
	Ports map[string]int `json:"ports,omitempty"`
}

// Contact reads the contact file. The error for a missing one matches fs.ErrNotExist.
func (d Dir) Contact() (Contact, error) {
	path := d.Path(contactName)
	data, err := os.ReadFile(path)
	if err != nil {
		return Contact{}, err
	}
	return Decode[Contact](path, data, contactVersion, "; walrusd writes it anew when it starts")
}

// SaveContact writes the contact file, if it has changed.
func (d Dir) SaveContact(contact Contact) error {
	contact.Version = contactVersion
	return Save(d.Path(contactName), contact)
}

// Decode parses a JSON file with a "version" from 1 to newest. remedy ends the error for a damaged file.
func Decode[T any](path string, data []byte, newest int, remedy string) (T, error) {
	var value, none T
	var header struct{ Version int }
	_ = json.Unmarshal(data, &header) // on its own, since a later format may not fit T
	if header.Version > newest {
		return none, fmt.Errorf("%s: %w", path, ErrNewerFormat)
	}
	if json.Unmarshal(data, &value) != nil || header.Version < 1 {
		return none, fmt.Errorf("%s is damaged%s", path, remedy)
	}
	return value, nil
}

// Save writes value to path as JSON, unless the file holds that already.
func Save(path string, value any) error {
	data, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		return err
	}
	data = append(data, '\n')
	if old, _ := settings.ReadFile(path, int64(len(data))); bytes.Equal(old, data) {
		return nil
	}
	return outfile.Write(path, data)
}

// Lock creates the directory if need be, and marks it as having a running
// daemon until unlock is called or the process ends.
func (d Dir) Lock() (unlock func(), err error) {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return nil, fmt.Errorf("cannot create the data directory: %w; choose another with --data-dir", err)
	}
	f, err := os.OpenFile(d.Path(lockName), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, fmt.Errorf("cannot write to the data directory: %w; run as its owner, or choose another with --data-dir", err)
	}
	// Retry, because another process's call of Running holds the lock for an instant.
	const tries, pause = 10, 20 * time.Millisecond
	for range tries {
		if !heldElsewhere(f, true) {
			return func() { _ = f.Close() }, nil
		}
		time.Sleep(pause)
	}
	_ = f.Close()
	return nil, fmt.Errorf("data directory is in use: another walrusd has %s open; stop it, or choose another --data-dir", d)
}

// Running reports whether a daemon has the directory locked.
func (d Dir) Running() (bool, error) {
	f, err := os.Open(d.Path(lockName))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, fmt.Errorf("cannot look into the data directory: %w; run as the user that walrusd runs as", err)
	}
	defer f.Close()
	return heldElsewhere(f, false), nil
}

// Find returns the default directory to use: the node's, unless only the devnet
// is running. instead says that the devnet was taken although there is a node.
func Find() (dir Dir, instead bool, err error) {
	if dir, err = Default(); err != nil {
		return "", false, err
	}
	if running, err := dir.Running(); running || err != nil {
		return dir, false, err
	}
	devnet, err := DefaultDevnet()
	if running, _ := devnet.Running(); running {
		return devnet, dir.Has(contactName), err
	}
	return dir, false, nil
}
