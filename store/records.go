package store

import (
	"bytes"
	"encoding/binary"
	"math"
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store/internal/boltfile"
	"github.com/walrusd/walrusd/store/internal/payload"
)

const (
	maxNumber = math.MaxInt64
	// maxOffset leaves room to add the length of any extent.
	maxOffset = 1 << 56
)

// record builds a value of the index.
type record []byte

func (r record) number(n int64) record { return binary.AppendUvarint(r, uint64(n)) }

func (r record) flag(set bool) record {
	if set {
		return append(r, 1)
	}
	return append(r, 0)
}

func (r record) text(b []byte) record { return append(r.number(int64(len(b))), b...) }

func (r record) event(e EventID) record {
	return binary.AppendUvarint(append(r, e.Transaction[:]...), e.Sequence)
}

// shards writes a bitmap without its leading zero bytes.
func (r record) shards(s codec.ShardSet) record {
	bitmap := s.Bytes()
	rest := bytes.TrimLeft(bitmap, "\x00")
	return append(r.number(int64(len(bitmap)-len(rest))).number(int64(len(rest))), rest...)
}

// parser reads what record wrote. It returns zeros for a malformed field, and end reports the
// fault.
type parser struct {
	rest []byte
	bad  bool
}

func (p *parser) take(n int) []byte {
	if len(p.rest) < n {
		p.bad = true
		return make([]byte, n)
	}
	taken := p.rest[:n]
	p.rest = p.rest[n:]
	return taken
}

func (p *parser) uvarint() uint64 {
	n, size := binary.Uvarint(p.rest)
	if size <= 0 {
		p.bad = true
		return 0
	}
	p.rest = p.rest[size:]
	return n
}

func (p *parser) number(limit int64) int64 {
	n := p.uvarint()
	if n > uint64(limit) {
		p.bad = true
		return 0
	}
	return int64(n)
}

// more reports whether bytes are left. Optional fields come last: those that version 1 lacks, and
// those that are left out when zero.
func (p *parser) more() bool { return len(p.rest) > 0 }

func (p *parser) text() []byte    { return p.take(int(p.number(int64(len(p.rest))))) }
func (p *parser) flag() bool      { return p.number(1) == 1 }
func (p *parser) epoch() Epoch    { return Epoch(p.number(math.MaxUint32)) }
func (p *parser) id() [32]byte    { return [32]byte(p.take(idSize)) }
func (p *parser) event() EventID  { return EventID{p.id(), p.uvarint()} }
func (p *parser) fixed64() uint64 { return binary.BigEndian.Uint64(p.take(8)) }
func (p *parser) fixed32() uint32 { return binary.BigEndian.Uint32(p.take(4)) }

func (p *parser) shards() codec.ShardSet {
	const limit = codec.MaxShards/8 + 1
	zeros := make([]byte, p.number(limit))
	set, err := codec.ParseShardSet(append(zeros, p.take(int(p.number(limit)))...), codec.MaxShards)
	p.bad = p.bad || err != nil
	return set
}

func (p *parser) end(what string) error {
	if p.bad || len(p.rest) > 0 {
		return boltfile.Damagedf("a %s record is malformed", what)
	}
	return nil
}

func (b binding) encode() []byte { return append(record{}.number(int64(b.shards)), b.network...) }

func parseBinding(value []byte) (binding, error) {
	p := parser{rest: value}
	b := binding{shards: int(p.number(codec.MaxShards))}
	b.network = string(p.take(len(p.rest)))
	return b, p.end("network")
}

func (b Blob) encode() []byte {
	r := record{}.number(b.Size).flag(b.Disproved).flag(b.Invalid != nil)
	if b.Invalid != nil {
		r = r.event(*b.Invalid)
	}
	return r
}

func parseBlob(id codec.BlobID, value []byte) (Blob, error) {
	p := parser{rest: value}
	b := Blob{ID: id, Size: int64(p.uvarint()), Disproved: p.flag()}
	if p.flag() {
		b.Invalid = new(p.event())
	}
	return b, p.end("blob")
}

func (r Ref) encode() []byte {
	value := record{}.flag(r.Deletable).number(int64(r.CertifiedEpoch)).event(r.Event).flag(r.pooled())
	if r.pooled() {
		value = append(value, r.Pool[:]...)
	} else {
		value = value.number(int64(r.End))
	}
	if r.Generation != 0 || r.Repeats {
		value = value.number(int64(r.Generation))
	}
	if r.Repeats {
		value = value.flag(true)
	}
	return value
}

// parseRegistration leaves End zero for a registration in a pool.
func parseRegistration(object ObjectID, value []byte) (Ref, error) {
	p := parser{rest: value}
	r := Ref{Object: object, Deletable: p.flag(), CertifiedEpoch: p.epoch(), Event: p.event()}
	if p.flag() {
		r.Pool = p.id()
	} else {
		r.End = p.epoch()
	}
	if p.more() {
		r.Generation = uint32(p.number(math.MaxUint32))
	}
	r.Repeats = p.more() && p.flag()
	return r, p.end("registration")
}

func (t Task) encode() []byte {
	return record(dueKey(t.Due)).number(int64(t.Attempts)).flag(t.Lost).flag(t.Unreadable)
}

func parseTask(id codec.BlobID, value []byte) (Task, error) {
	p := parser{rest: value}
	seconds, nanos := int64(p.fixed64()^1<<63), p.fixed32()
	p.bad = p.bad || nanos >= 1e9
	t := Task{ID: id, Due: time.Unix(seconds, int64(nanos)), Attempts: int(p.uvarint()), Lost: p.flag()}
	t.Unreadable = p.more() && p.flag()
	if t.Due.IsZero() {
		t.Due = time.Time{}
	}
	return t, p.end("task")
}

func (e extent) encode() []byte {
	value := record{}.number(int64(e.at.Root)).number(e.unit).shards(e.written).shards(e.written.Minus(e.live))
	if !e.unreadable.Empty() {
		value = value.shards(e.unreadable)
	}
	return value
}

func parseExtent(key, value []byte) (extent, error) {
	k := parser{rest: key}
	e := extent{id: k.id()}
	tag := k.take(1)[0]
	e.kind, e.file = kind(k.take(1)[0]), fileID(k.fixed64())
	offset := k.fixed64()

	p := parser{rest: value}
	e.at.Root, e.at.Offset = p.uvarint(), int64(offset)
	e.unit, e.written = p.number(math.MaxUint32), p.shards()
	e.live = e.written.Minus(p.shards())
	if p.more() {
		e.unreadable = e.live.Intersect(p.shards())
	}
	p.bad = p.bad || k.end("") != nil || tag != tagExtent || e.kind > kindMetadata || offset > maxOffset ||
		e.unit == 0 || e.live.Empty() || e.kind == kindMetadata && (e.unit > maxMetadata || e.written != metadataShards)
	return e, p.end("extent")
}

func (f fileRecord) encode() []byte {
	r := record{}.number(f.size).number(f.written).number(f.live).number(int64(f.seed)).flag(f.needsContents)
	for _, s := range f.known {
		r = r.number(s.first).number(s.end)
	}
	return r
}

// parseFile reads a fileRecord. A version 1 record has no seed; salted, unless nil, computes it.
func parseFile(id fileID, value []byte, salted func(fileID) payload.Seed) (fileRecord, error) {
	p := parser{rest: value}
	f := fileRecord{size: p.number(maxNumber), written: p.number(maxNumber), live: p.number(maxNumber), needsContents: true}
	if p.more() {
		f.seed, f.needsContents = payload.Seed(p.number(math.MaxUint32)), p.flag()
	} else if salted != nil {
		f.seed = salted(id)
	}
	for p.more() && !p.bad {
		f.known = append(f.known, pieceRange{p.number(maxPieces), p.number(maxPieces)})
	}
	return f, p.end("file")
}

// totals are the sums that Usage and TaskCount report.
type totals struct {
	blobs, tasks, live, size int64
	lastFile                 fileID
	unreadable               int64 // the bytes of live that are unreadable
}

func (t totals) encode() []byte {
	return record{}.number(t.blobs).number(t.tasks).number(t.live).number(t.size).number(int64(t.lastFile)).number(t.unreadable)
}

func parseTotals(value []byte) (totals, error) {
	p := parser{rest: value}
	t := totals{p.number(maxNumber), p.number(maxNumber), p.number(maxNumber), p.number(maxNumber), fileID(p.uvarint()), 0}
	if p.more() {
		t.unreadable = p.number(maxNumber)
	}
	return t, p.end("totals")
}
