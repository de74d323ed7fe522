package sui

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/outbox"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/disk"
)

const (
	// indexLife is how long a blobIndex is used before it is made anew, which drops the objects that are gone.
	indexLife  = 7 * 24 * time.Hour
	recordSize = 64
)

// pendingObject stands for a registration whose outcome the index does not have.
var pendingObject chain.ObjectID

// blobIndex is the path of a file that says which objects an account has for which blob. Its first record begins with
// the Unix time of the listing that it was made from, in 8 big-endian bytes. Each further one is a blob ID and an object
// ID. It only says what to ask Sui for, so deleting it loses nothing. The name ends with the format's version.
type blobIndex string

func (a *Account) blobIndex() blobIndex {
	return blobIndex(filepath.Join(a.chain.config.Dir, fmt.Sprintf("%x-%s.blobs-1", a.chain.network[:4], a.address)))
}

// RecallBlobs implements chain.Recaller. An account with more than a page of objects is listed once a week, into a file
// in Config.Dir. Meanwhile it gets the objects that are registered with that directory, and those that BlobsWithID finds.
func (a *Account) RecallBlobs(ctx context.Context, id codec.BlobID) (blobs []chain.Blob, complete bool, err error) {
	if a.chain.config.Dir != "" {
		objects, indexed := a.blobIndex().find(id)
		if !indexed {
			page, next, err := a.BlobPage(ctx, nil)
			if err != nil || len(next) == 0 {
				return slices.DeleteFunc(page, func(b chain.Blob) bool { return b.BlobID != id }), true, err
			}
			if err := a.rebuildIndex(ctx, id); err != nil {
				log.Debugf("cannot index the blob objects of %s: %v", a.address, err)
			}
			objects, indexed = a.blobIndex().find(id)
		}
		if indexed {
			blobs, err = a.ownedBlobs(ctx, id, objects)
			return blobs, false, err
		}
	}
	blobs, err = a.BlobsWithID(ctx, id)
	return blobs, true, err
}

// ownedBlobs reads those of some objects that are still the account's, and for that blob.
func (a *Account) ownedBlobs(ctx context.Context, id codec.BlobID, ids []chain.ObjectID) (blobs []chain.Blob, err error) {
	if len(ids) == 0 {
		return nil, nil
	}
	objects, err := a.chain.objects(ctx, rpc.Reads, ids...)
	for _, o := range objects {
		if o == nil || o.Owner != a.address || !blobKind.moveType(a.chain).Is(o.Type) {
			continue
		}
		if blob, err := blobKind.parse(o.Contents); err != nil {
			return nil, err
		} else if blob.BlobID == id {
			blobs = append(blobs, blob)
		}
	}
	return blobs, err
}

// rebuildIndex lists the account's objects, unless the index can answer for that blob by now. It locks the wallet,
// so each registration is either in the listing, or adds its records to the new file.
func (a *Account) rebuildIndex(ctx context.Context, id codec.BlobID) error {
	if err := a.sending.lock(ctx); err != nil {
		return err
	}
	defer a.sending.unlock()
	box, err := outbox.Open(ctx, a.chain.config.Dir, a.chain.rpc.Genesis, a.address)
	if err != nil {
		return err
	}
	defer box.Close()
	index := a.blobIndex()
	if _, ok := index.find(id); ok {
		return nil
	}
	if box.Transaction != nil {
		return errors.New("a transaction is not settled")
	}
	a.chain.advance(progress{checkpoint: box.Checkpoint})
	file, err := os.OpenFile(string(index)+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(file.Name()) }()
	w := bufio.NewWriter(file) // it keeps a failed write's error for Flush
	var header [recordSize]byte
	binary.BigEndian.PutUint64(header[:], uint64(time.Now().Unix()))
	_, _ = w.Write(header[:])
	_, _, err = blobKind.list(ctx, a, func(b chain.Blob) bool {
		_, _ = w.Write(slices.Concat(b.BlobID[:], b.ID[:]))
		return false
	})
	if err := errors.Join(err, w.Flush(), file.Sync(), file.Close()); err != nil {
		return err
	}
	return disk.Rename(file.Name(), string(index))
}

// find returns a blob's objects. ok is false if the index is missing, old or cut short, or if the blob's last
// registration has no outcome in it.
func (x blobIndex) find(id codec.BlobID) (objects []chain.ObjectID, ok bool) {
	file, err := os.Open(string(x))
	if err != nil {
		return nil, false
	}
	defer file.Close()
	r, record := bufio.NewReaderSize(file, 1<<20), make([]byte, recordSize)
	_, err = io.ReadFull(r, record)
	if age := time.Since(time.Unix(int64(binary.BigEndian.Uint64(record)), 0)); err != nil || age < 0 || age > indexLife {
		return nil, false
	}
	for ok = true; ; {
		if _, err := io.ReadFull(r, record); err != nil {
			return objects, ok && errors.Is(err, io.EOF)
		}
		if codec.BlobID(record) != id {
			continue
		}
		object := chain.ObjectID(record[len(id):])
		if ok = object != pendingObject; ok && !slices.Contains(objects, object) {
			objects = append(objects, object)
		}
	}
}

// learn adds those of a blob's objects that the index lacks.
func (x blobIndex) learn(id codec.BlobID, blobs []chain.Blob) {
	known, ok := x.find(id)
	for _, blob := range blobs {
		if ok && !slices.Contains(known, blob.ID) {
			x.add(id, blob.ID)
		}
	}
}

// add appends a record if there is an index, and removes the index if that fails.
func (x blobIndex) add(id codec.BlobID, object chain.ObjectID) {
	file, err := os.OpenFile(string(x), os.O_WRONLY|os.O_APPEND, 0)
	if err == nil {
		_, err = file.Write(slices.Concat(id[:], object[:]))
		err = errors.Join(err, file.Sync(), file.Close())
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		_ = os.Remove(string(x))
	}
}
