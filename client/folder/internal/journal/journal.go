// Package journal keeps, on the user's machine, how far a store or a deletion of a folder has come. Losing a
// journal costs time or space, and never a stored file. Start with Open.
package journal

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"

	"github.com/walrusd/walrusd/client/folder/internal/manifest"
	"github.com/walrusd/walrusd/codec"
)

const version = 1

// Record is one line of a journal. Version is only in the first; of the other fields, a line has few.
type Record struct {
	Version int `json:"version,omitempty"`
	// Last is the version that this machine stored last.
	Last *codec.BlobID `json:"last,omitempty"`
	// Salt is in the header of the packs that follow.
	Salt []byte `json:"salt,omitempty"`
	// Begun is a pack that is about to be registered.
	Begun *codec.BlobID `json:"begun,omitempty"`
	// Pack has been certified. It has Size bytes, and holds Chunks end to end after its header.
	Pack   *codec.BlobID `json:"pack,omitempty"`
	Size   int64         `json:"size,omitempty"`
	Chunks []Chunk       `json:"chunks,omitempty"`
	// Encrypted takes the place of Chunks for an encrypted pack, since a hash would confirm a guess at a file.
	Encrypted []byte `json:"encrypted,omitempty"`
	// Sealed is a manifest that is about to be registered, and lists the packs above. Unsealed takes that back.
	Sealed   *codec.BlobID `json:"sealed,omitempty"`
	Unsealed bool          `json:"unsealed,omitempty"`
	// Packs are the packs of a version that is being deleted.
	Packs []codec.BlobID `json:"packs,omitempty"`
}

// Chunk is the hash and the length of a manifest.Chunk.
type Chunk struct {
	Hash   []byte `json:"h"`
	Length uint32 `json:"n"`
}

// Chunks returns the form in which a pack's chunks are recorded.
func Chunks(chunks []manifest.Chunk) []Chunk {
	recorded := make([]Chunk, len(chunks))
	for i := range chunks {
		recorded[i] = Chunk{Hash: chunks[i].Hash[:], Length: chunks[i].Length}
	}
	return recorded
}

// Journal is a list of records, of which one process at a time has the use. It is not safe for concurrent use.
type Journal struct {
	// Records are those so far, without the version.
	Records []Record

	file *os.File // nil if the journal is in memory only
	lock *flock.Flock
}

// Open opens or creates a journal. If dir is empty or cannot be written to, the journal is in memory only: a
// full or failing disk is the last thing that should keep its files from being stored.
func Open(dir, name string) (*Journal, error) {
	if usable := dir != "" && os.MkdirAll(dir, 0o700) == nil; !usable {
		return &Journal{}, nil
	}
	path := filepath.Join(dir, name)
	j := &Journal{lock: flock.New(path + ".lock")}
	locked, err := j.lock.TryLock()
	if err == nil && !locked {
		return nil, errors.New("another process is doing the same to this folder; wait until it has ended")
	} else if locked {
		j.file, _ = os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	}
	if j.file == nil {
		return j, nil
	}
	if err := j.load(); err != nil {
		j.Close()
		return nil, err
	}
	return j, nil
}

func (j *Journal) load() error {
	text, err := io.ReadAll(j.file)
	if err != nil {
		return err
	}
	var records []Record
	whole := 0
	for line := range bytes.Lines(text) {
		if line[len(line)-1] != '\n' {
			break // a crash cut this line short, so what it announced has not begun
		}
		var record Record
		_, body, _ := bytes.Cut(line[:len(line)-1], []byte(" "))
		if !bytes.Equal(line, frame(body)) || json.Unmarshal(body, &record) != nil {
			return j.Reset() // the lost line may have been a seal, so no other line can be relied on
		}
		if record.Version > version {
			return fmt.Errorf("%s was written by a newer walrus; upgrade this one", j.file.Name())
		}
		records, whole = append(records, record), whole+len(line)
	}
	if len(records) == 0 {
		return j.Reset()
	}
	j.Records = records[1:]
	return j.cut(int64(whole))
}

func frame(body []byte) []byte { return fmt.Appendf(nil, "%08x %s\n", crc32.ChecksumIEEE(body), body) }

func (j *Journal) cut(size int64) error {
	if err := j.file.Truncate(size); err != nil {
		return err
	}
	_, err := j.file.Seek(size, io.SeekStart)
	return err
}

func (j *Journal) write(records ...Record) error {
	var lines []byte
	for _, record := range records {
		body, err := json.Marshal(record)
		if err != nil {
			return err
		}
		lines = append(lines, frame(body)...)
	}
	_, err := j.file.Write(lines)
	if err == nil {
		err = j.file.Sync()
	}
	// A file that lacks a record would mislead, and an empty one cannot.
	if err != nil && j.cut(0) == nil && j.file.Sync() == nil {
		err, j.file = j.file.Close(), nil
	}
	return err
}

// Add appends a record, and syncs it.
func (j *Journal) Add(record Record) error {
	if j.Records = append(j.Records, record); j.file == nil {
		return nil
	}
	return j.write(record)
}

// Reset replaces all records.
func (j *Journal) Reset(records ...Record) error {
	if j.Records = records; j.file == nil {
		return nil
	}
	if err := j.cut(0); err != nil {
		return err
	}
	return j.write(append([]Record{{Version: version}}, records...)...)
}

// Close lets another process have the journal. All records are synced already.
func (j *Journal) Close() {
	if j.file != nil {
		_ = j.file.Close()
	}
	if j.lock != nil {
		_ = j.lock.Close()
	}
}
