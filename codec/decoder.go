package codec

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/codec/internal/table"
)

const freeSlot = -1

// Decoder collects slivers of one axis until they give the blob.
type Decoder struct {
	metadata *Metadata
	axis     Axis
	options  Options

	mu       sync.Mutex   // guards received, slots, have, missing, rows, checked and closed
	received *table.Table // one sliver in each slot; nil before the first
	slots    []int        // the sliver in each slot, or freeSlot; fixed once missing is 0
	have     []bool       // by sliver index: whether it is in a slot
	missing  int
	rows     *table.Table // the source matrix; the same as received for primary slivers
	checked  *checkedRows // may be nil; the first re-encoding takes it
	closed   bool

	decoding sync.Mutex // guards the fields below; taken before mu
	solved   []bool     // by offset of a symbol in the slivers: whether solve has done that line
	broken   error      // a failure that left the slots half overwritten
	verified bool       // Decode has succeeded
}

// NewDecoder returns a decoder for slivers of an axis. The caller closes it.
func NewDecoder(m *Metadata, axis Axis, o Options) *Decoder {
	needed := SliversNeeded(m.layout.shards, axis)
	return &Decoder{
		metadata: m, axis: axis, options: o,
		slots: slices.Repeat([]int{freeSlot}, needed), have: make([]bool, m.layout.shards), missing: needed,
		solved: make([]bool, m.layout.sliverSymbols(axis)),
	}
}

// Add verifies slivers, copies the good ones that it still needs, and returns the indexes of the
// bad ones. Once the decoder has enough slivers, Add neither verifies nor keeps any.
func (d *Decoder) Add(indexes []SliverIndex, data []byte) (bad []SliverIndex, err error) {
	l := d.metadata.layout
	if err := l.checkSlivers(d.axis, indexes, data); err != nil {
		return nil, err
	}
	if d.Missing() == 0 {
		return nil, nil
	}
	size, failures := l.SliverSize(d.axis), make([]error, len(indexes))
	good := d.metadata.matches(d.axis, indexes, data, keeper{
		wants: func(i int) bool { return d.reuses(int(indexes[i])) },
		keep:  func(i int, h hashedSliver) { failures[i] = d.keep(int(indexes[i]), data[i*size:][:size], &h) },
	})
	err = cmp.Or(failures...)
	for i, index := range indexes {
		if !good[i] {
			bad = append(bad, index)
		} else if err == nil {
			err = d.keep(int(index), data[i*size:][:size], nil)
		}
	}
	return bad, err
}

// reuses reports whether the re-encoding can take over what the check of a sliver computes. That
// is so for a row with some of the blob, if what all of those give fits in memory beside the rows.
func (d *Decoder) reuses(index int) bool {
	l, memory := d.metadata.layout, d.options.memory()
	return d.axis == Primary && index < l.liveRows(l.size) && l.matrixSize() <= memory/2 && checkedRowsSize(l) <= memory/3
}

// keep stores a sliver, and what its check has computed unless that is nil. A systematic one goes
// to the slot of its own index if it can, so that a full set of them needs no decoding.
func (d *Decoder) keep(index int, sliver []byte, hashed *hashedSliver) (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return os.ErrClosed
	}
	if d.missing == 0 || d.have[index] {
		return nil
	}
	if d.received == nil {
		if d.received, err = table.New(len(d.slots), len(sliver), d.options.memory()/2, d.options.TempDir); err != nil {
			return err
		}
	}
	slot := index
	if slot >= len(d.slots) || d.slots[slot] != freeSlot {
		slot = slices.Index(d.slots, freeSlot)
	}
	if err := d.received.Put(slot, sliver); err != nil {
		return err
	}
	if hashed != nil {
		if d.checked == nil {
			if d.checked, err = newCheckedRows(d.metadata); err != nil {
				return err
			}
		}
		if err := d.checked.add(index, *hashed); err != nil {
			return err
		}
	}
	d.slots[slot], d.have[index] = index, true
	d.missing--
	return nil
}

// Missing returns how many more good slivers the decoder needs.
func (d *Decoder) Missing() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.missing
}

// Decode returns the blob, after encoding it again and checking every root of
// the metadata. The reader is valid until Close. If the writer cheated, the
// error is an *InconsistentError, whichever slivers were added.
func (d *Decoder) Decode(ctx context.Context) (*io.SectionReader, error) {
	d.decoding.Lock()
	defer d.decoding.Unlock()
	if err := d.verify(ctx, func() {}); err != nil {
		return nil, err
	}
	return io.NewSectionReader(d.rows, 0, d.metadata.layout.size), nil
}

// DecodeTo is Decode for a destination that can be discarded, such as a temporary file. It writes
// the blob to w while it checks it, so after an error what w has got must not be used. As io.Writer
// demands, w must not keep the slices that it is given.
func (d *Decoder) DecodeTo(ctx context.Context, w io.Writer) error {
	d.decoding.Lock()
	defer d.decoding.Unlock()
	var writing errgroup.Group
	err := d.verify(ctx, func() {
		writing.Go(func() error { return d.rows.WriteRange(w, 0, d.metadata.layout.size) })
	})
	return cmp.Or(err, writing.Wait())
}

// verify decodes and checks the blob, unless that has been done. It calls solved once d.rows is final.
func (d *Decoder) verify(ctx context.Context, solved func()) error {
	if d.verified {
		solved()
		return nil
	}
	e, err := d.reencode(ctx, false, solved)
	if err != nil {
		return err
	}
	if err := cmp.Or(checkPadding(d.rows, e.layout), e.Close()); err != nil {
		return err
	}
	d.verified = true
	return nil
}

// Encoded is Decode for a node that heals: it returns all slivers, and accepts padding that is not
// zero. Close the result before the decoder.
func (d *Decoder) Encoded(ctx context.Context) (*Encoded, error) {
	d.decoding.Lock()
	defer d.decoding.Unlock()
	return d.reencode(ctx, true, func() {})
}

// Close frees the slivers and the blob. Calls in progress fail.
func (d *Decoder) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closed = true
	d.checked.close()
	return closeTables(d.received, d.rows)
}

// reencode decodes the matrix, encodes it again, and fails with an *InconsistentError if the
// metadata differs. keep is as for encode, and solved as for verify.
func (d *Decoder) reencode(ctx context.Context, keep bool, solved func()) (*Encoded, error) {
	l, o := d.metadata.layout, d.options
	var err error
	if o.Memory, err = d.prepare(); err != nil {
		return nil, err
	}
	checked := d.takeChecked()
	defer checked.close()
	useChecked, rest := checked != nil && checked.missing == 0 && !keep, o
	if useChecked {
		rest.Memory = max(o.Memory-checkedRowsSize(l), 1)
	} else {
		checked.close()
	}
	meter := newMeter(o, l, len(d.solved)+encodeSteps(l))
	if err := d.solve(ctx, rest.Memory, meter); err != nil {
		return nil, err
	}
	solved()
	// The padding is encoded as it was decoded. Where that is as zeros, it need not be read.
	rows := padded{d.rows, l.size}
	if checkPadding(d.rows, l) != nil {
		rows.size, useChecked = l.matrixSize(), false
	}
	var e *Encoded
	if useChecked {
		e, err = encodeChecked(ctx, rows, checked, rest, meter)
	} else {
		checked.close()
		e, err = encode(ctx, rows, l, o, keep, meter)
	}
	if err != nil || e.metadata.id == d.metadata.id {
		return e, err
	}
	if !keep {
		// The proof needs the slivers, so encode again and keep them. Only a bad blob costs this
		// pass.
		if err := e.Close(); err != nil {
			return nil, err
		}
		if e, err = encode(ctx, rows, l, o, true, newMeter(Options{}, l, 1)); err != nil {
			return nil, err
		}
	}
	defer e.Close()
	proof, err := e.disprove(ctx, d.metadata)
	if err != nil {
		return nil, err
	}
	return nil, &InconsistentError{Proof: proof}
}

// takeChecked hands d.checked over to the caller, who closes it.
func (d *Decoder) takeChecked() *checkedRows {
	d.mu.Lock()
	defer d.mu.Unlock()
	checked := d.checked
	d.checked = nil
	return checked
}

// prepare sets d.rows, and returns the memory left for the passes over it.
func (d *Decoder) prepare() (budget int64, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.closed:
		return 0, os.ErrClosed
	case d.missing > 0:
		return 0, fmt.Errorf("cannot decode from %d %v slivers: %d are needed", len(d.slots)-d.missing, d.axis, len(d.slots))
	}
	budget = d.options.memory() - d.received.Resident()
	if d.axis == Primary {
		d.rows = d.received
		return max(budget, 1), nil
	}
	if l := d.metadata.layout; d.rows == nil {
		if d.rows, err = table.New(l.rows(), l.SliverSize(Primary), budget/3*2, d.options.TempDir); err != nil {
			return 0, err
		}
	}
	return max(budget-d.rows.Resident(), 1), nil
}

// solve fills d.rows, in place for primary slivers. After a cancellation the next call resumes.
func (d *Decoder) solve(ctx context.Context, budget int64, meter *meter) error {
	l := d.metadata.layout
	s, k := l.symbolSize, len(d.slots)
	inPlace := d.axis == Primary
	if inPlace && slices.IsSorted(d.slots) && d.slots[k-1] == k-1 {
		meter.advance(len(d.solved))
		return nil
	}
	if d.broken != nil {
		return d.broken
	}
	work, err := newWorkerMemory(budget, d.received.Resident() < l.matrixSize(), 2*k*s, 0)
	if err != nil {
		return err
	}
	defer work.free()
	solver := l.code(d.axis.Other()).Solver(d.slots)
	var failed sync.Once
	return inParallel(ctx, work.workers, len(d.solved), work.lines, func(worker, first, count int) error {
		defer meter.advance(count)
		if d.solved[first] {
			return nil
		}
		buf := work.buffer(worker)
		in, out := buf[:count*k*s], buf[count*k*s:][:count*k*s]
		if err := d.received.GetAcross(0, first*s, in, count*s); err != nil {
			return err
		}
		known := sideBySide(in, count, s)
		var err error
		if inPlace {
			solver.Solve(known, known, count, s)
			err = d.rows.PutAcross(0, first*s, in, count*s)
		} else {
			solver.Solve(endToEnd(out, k, s), known, count, s)
			err = d.rows.Put(first, out)
		}
		if err != nil {
			failed.Do(func() { d.broken = err })
		}
		d.solved[first] = err == nil
		return err
	})
}

// checkPadding returns an *InconsistentError unless all padding is zero.
func checkPadding(rows io.ReaderAt, l Layout) error {
	return table.CopyRange(zerosOnly{}, rows, l.size, l.matrixSize())
}

type zerosOnly struct{}

func (zerosOnly) Write(p []byte) (int, error) {
	if len(trimZeros(p)) > 0 {
		return 0, &InconsistentError{}
	}
	return len(p), nil
}
