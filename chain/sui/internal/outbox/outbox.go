// Package outbox stores an account's one transaction in flight on disk. Start reading at Open.
//
// Two different transactions that spend the same version of an object can lock it for a day. So a sender
// holds a file lock, and stores the signed bytes before it sends them: after a crash the same bytes are sent again.
package outbox

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/internal/disk"
)

const (
	version   = 1
	lockRetry = 10 * time.Millisecond
)

// Record is what is stored for an account.
type Record struct {
	// Checkpoint is that of the account's last transaction. A full node that lacks it has old versions of the
	// account's objects.
	Checkpoint uint64 `json:"checkpoint"`
	// Transaction and Signature are set while the outcome is unknown.
	Transaction []byte `json:"transaction,omitempty"`
	Signature   []byte `json:"signature,omitempty"`
	// Purpose says what the transaction pays for. It is empty once the caller has been told the outcome.
	Purpose string `json:"purpose,omitempty"`
}

type file struct {
	Version int `json:"version"`
	Record
}

// Box is an account's record, locked against all other users of the directory.
type Box struct {
	Record
	path string
	lock *flock.Flock
}

// Open waits for the lock and reads the record.
func Open(ctx context.Context, dir string, genesis chain.Digest, account chain.Address) (*Box, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("make the directory for pending transactions: %w", err)
	}
	base := filepath.Join(dir, fmt.Sprintf("%x-%s", genesis[:4], account))
	b := &Box{path: base + ".json", lock: flock.New(base + ".lock")}
	if _, err := b.lock.TryLockContext(ctx, lockRetry); err != nil {
		return nil, fmt.Errorf("wait for other transactions of this wallet (%s): %w", b.lock.Path(), err)
	}
	if err := b.read(); err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

func (b *Box) read() error {
	data, err := os.ReadFile(b.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return fmt.Errorf("read the pending transaction: %w", err)
	}
	var f file
	err = json.Unmarshal(data, &f)
	switch {
	case f.Version > version:
		return fmt.Errorf("%s has format %d, and this program knows only %d; upgrade it", b.path, f.Version, version)
	case err != nil || f.Version < 1 || (len(f.Transaction) == 0) != (len(f.Signature) == 0):
		return fmt.Errorf("%s is damaged; see in an explorer that the wallet's last transaction is settled, then delete the file", b.path)
	}
	b.Record = f.Record
	return nil
}

// Save replaces the record, and returns when it is on disk.
func (b *Box) Save(r Record) error {
	data, err := json.Marshal(file{version, r})
	if err == nil {
		err = replace(b.path, data)
	}
	if err != nil {
		return fmt.Errorf("store the pending transaction: %w", err)
	}
	b.Record = r
	return nil
}

func replace(path string, data []byte) error {
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := disk.Rename(f.Name(), path); err != nil {
		return err
	}
	return disk.SyncDir(filepath.Dir(path))
}

// Close gives up the lock.
func (b *Box) Close() { _ = b.lock.Close() }
