package serve

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client/gateway"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/codec"
)

const objectsVersion = 1

// objectsFile has the blob of each object that a block list has ever named. The chain forgets an object that is
// deleted, though another may hold the same blob.
type objectsFile struct {
	Version int                             `json:"version"`
	BlobOf  map[chain.ObjectID]codec.BlobID `json:"blobOf"`
}

// readObjects returns nothing for a file that does not exist.
func readObjects(path string) (map[chain.ObjectID]codec.BlobID, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	file, err := datadir.Decode[objectsFile](path, data, objectsVersion, "")
	return file.BlobOf, err
}

// Remember makes r record its lookups of objects in a file, and adds the listed objects that the file has already to
// config.Blocklist. So they are blocked before anything is served, and even if the chain no longer has them.
// Call it before the gateway is made.
func (r *Reloader) Remember(path string, config *gateway.Config) {
	if r.objectsFile = path; r.blocklistFile == "" {
		return
	}
	known, err := readObjects(path)
	if err != nil {
		cli.Warnf("the block list's objects are looked up anew, and those that the chain no longer has block nothing: %v", err)
	}
	maps.Copy(r.blobOf, known)
	config.Blocklist = slices.Clone(r.first.blobs)
	for _, object := range r.first.objects {
		if id, ok := known[object]; ok {
			config.Blocklist = append(config.Blocklist, id)
		}
	}
	r.complete.Store(len(config.Blocklist) == len(r.first.blobs)+len(r.first.objects))
}

// saveObjects adds to the file, which several gateways may share. It leaves alone one that it cannot read.
func (r *Reloader) saveObjects() error {
	if r.objectsFile == "" || len(r.blobOf) == 0 {
		return nil
	}
	known, err := readObjects(r.objectsFile)
	if err != nil {
		return err
	}
	maps.Copy(r.blobOf, known)
	if err := os.MkdirAll(filepath.Dir(r.objectsFile), 0o700); err != nil {
		return err
	}
	return datadir.Save(r.objectsFile, objectsFile{objectsVersion, r.blobOf})
}
