package datadir

import (
	"path/filepath"
	"slices"

	"github.com/walrusd/walrusd/internal/ownership"
)

// Faults returns what keeps user from running a daemon in d: in the directory itself, in the given keys and the
// notes beside them, and in the state directory. Empty names of keys are skipped.
func (d Dir) Faults(user ownership.User, keys ...string) []ownership.Fault {
	faults := user.CheckDataDir(string(d))
	for _, key := range slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return key == "" }) {
		faults = append(faults, user.CheckKey(key)...)
		if note, err := NoteBeside(key); err == nil && Dir(filepath.Dir(note.Path)).Has(filepath.Base(note.Path)) {
			faults = append(faults, user.CheckKey(note.Path)...)
		}
	}
	if state, err := stateDir(); err == nil && user == ownership.Me() { // another user's is not known
		faults = append(faults, user.CheckWritten(state)...)
	}
	return faults
}
