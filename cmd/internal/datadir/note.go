package datadir

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/walrusd/walrusd/cmd/internal/settings"
)

const (
	noteVersion = 1
	maxNoteSize = 1 << 20
	// maxServed is how many networks a note remembers.
	maxServed = 8
)

// Served says that a key has served a network.
type Served struct {
	Network string `json:"network"`
	PeerID  string `json:"peerId"`
	KeyFile string `json:"keyFile"`
	Dir     Dir    `json:"dataDir"`
	Sui     bool   `json:"sui,omitempty"`
	// Shared says that the network has had other members.
	Shared bool `json:"shared,omitempty"`
	// Members are the last known addresses of a few of them.
	Members []string `json:"members,omitempty"`
}

// A Note records the networks that a node has served. It is kept outside of the data directory, so that a
// directory that is empty because its disk is not mounted is not taken for a new node's.
type Note struct {
	Version int `json:"version"`
	// Served has the latest network first.
	Served []Served `json:"served"`
	// NewNetwork is the highest --new-network with which the node has run.
	NewNetwork uint32 `json:"newNetwork,omitempty"`
}

// A NoteFile is one of the places where a Note is kept.
type NoteFile struct {
	Path string
	// OfDir is set for the note on a data directory, which names the last network there, whatever the key.
	// The other notes name the networks of one key.
	OfDir bool
}

// stateDir returns the user's directory for notes.
func stateDir() (string, error) {
	if base := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(base) {
		return filepath.Join(base, "walrusd"), nil
	}
	if runtime.GOOS == "windows" || runtime.GOOS == "darwin" {
		dir, err := Default()
		return string(dir) + "-state", err
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return "", fmt.Errorf("there is no state directory: %w", err)
	}
	return filepath.Join(home, ".local", "state", "walrusd"), nil
}

// TipsDir returns where this user's upload relays record the tips that have been used. They share it, so that
// a tip is good for only one of them.
func TipsDir() (string, error) {
	state, err := stateDir()
	return filepath.Join(state, "tips"), err
}

// BlockedName is the file that records the blobs of a block list's objects. A node has it in its data directory.
const BlockedName = "blocked.json"

// BlockedPath returns where this user's gateways without a node have that file.
func BlockedPath() (string, error) {
	state, err := stateDir()
	return filepath.Join(state, BlockedName), err
}

// NoteBeside returns the note next to a key file. A key that comes through a pipe has none.
func NoteBeside(keyFile string) (NoteFile, error) {
	path, err := filepath.EvalSymlinks(keyFile)
	if err != nil {
		return NoteFile{}, err
	}
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return NoteFile{}, fmt.Errorf("%s is not a regular file", keyFile)
	}
	return NoteFile{Path: path + ".served.json"}, nil
}

// StateNotes returns the notes in the user's state directory: that of dir, and that
// of the key unless peerID is empty.
func StateNotes(dir Dir, peerID string) ([]NoteFile, error) {
	state, err := stateDir()
	if err != nil {
		return nil, err
	}
	sum := sha256.Sum256([]byte(dir))
	files := []NoteFile{{Path: filepath.Join(state, fmt.Sprintf("dir-%x.json", sum[:16])), OfDir: true}}
	if peerID != "" {
		files = slices.Insert(files, 0, NoteFile{Path: filepath.Join(state, "key-"+peerID+".json")})
	}
	return files, nil
}

// Contains reports whether path, which is absolute, is spelled as one inside the directory.
func (d Dir) Contains(path string) bool {
	rel, err := filepath.Rel(string(d), path)
	return err == nil && filepath.IsLocal(rel)
}

// Read returns the note, which is empty if there is no file. It fails on an unreadable, damaged or newer one.
func (f NoteFile) Read() (Note, error) {
	if info, err := os.Stat(f.Path); err != nil || !info.Mode().IsRegular() {
		return Note{}, nil
	}
	data, err := settings.ReadText(f.Path, maxNoteSize)
	if err != nil {
		return Note{}, err
	}
	return Decode[Note](f.Path, data, noteVersion, "")
}

// Record makes now the note's latest network. It replaces a damaged note, and
// leaves a newer one untouched.
func (f NoteFile) Record(now Served, newNetwork uint32) error {
	old, err := f.Read()
	if errors.Is(err, ErrNewerFormat) {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(f.Path), 0o700); err != nil {
		return err
	}
	return Save(f.Path, old.with(now, newNetwork, f.OfDir))
}

func (n Note) with(now Served, newNetwork uint32, onlyLatest bool) Note {
	var earlier []Served
	for _, s := range n.Served {
		switch {
		case s.Network == now.Network:
			// Keep Shared and Members even if the node now sees no others: it may have an old copy of the ledger.
			if now.Shared = now.Shared || s.Shared; len(now.Members) == 0 {
				now.Members = s.Members
			}
		case s.Shared && !onlyLatest:
			earlier = append(earlier, s)
		}
	}
	served := append([]Served{now}, earlier[:min(len(earlier), maxServed-1)]...)
	return Note{Version: noteVersion, Served: served, NewNetwork: max(n.NewNetwork, newNetwork)}
}
