package codec

import (
	"github.com/walrusd/walrusd/codec/internal/merkle"
	"github.com/walrusd/walrusd/codec/internal/table"
)

// minKeptLeaf is the symbol size from which a leaf takes more than one block of the hash. A shorter
// one is computed again, since its leaf would take far more memory than the blob.
const minKeptLeaf = 128

// checkedRows keeps what the check of the systematic primary slivers has computed: their repair
// symbols and their leaves. The re-encoding would compute the same from the same bytes.
type checkedRows struct {
	// metadata has the roots that the rows were found to have.
	metadata *Metadata
	// live is the number of rows that hold some of the blob, and missing how many of those are not here yet.
	live, missing int
	repairColumns *table.Table // all in memory
	leaves        *table.Table // a line for each column, with a leaf for each live row; nil below minKeptLeaf
}

// checkedRowsSize returns the memory that a checkedRows takes.
func checkedRowsSize(l Layout) int64 {
	size := int64(l.rows()) * int64(l.repairSize(Primary))
	if l.symbolSize >= minKeptLeaf {
		size += int64(l.liveRows(l.size)) * int64(l.shards*merkle.DigestSize)
	}
	return size
}

func newCheckedRows(m *Metadata) (c *checkedRows, err error) {
	l := m.layout
	live, size := l.liveRows(l.size), checkedRowsSize(l)
	c = &checkedRows{metadata: m, live: live, missing: live}
	if c.repairColumns, err = table.New(l.shards-l.columns(), l.SliverSize(Secondary), size, ""); err != nil {
		return nil, err
	}
	if l.symbolSize < minKeptLeaf {
		return c, nil
	}
	if c.leaves, err = table.New(l.shards, live*merkle.DigestSize, size, ""); err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

// add takes a live row that has the metadata's root. No row comes twice.
func (c *checkedRows) add(row int, h hashedSliver) error {
	s := c.metadata.layout.symbolSize
	if err := c.repairColumns.PutAcross(0, row*s, h.repairs, s); err != nil {
		return err
	}
	if c.leaves != nil {
		if err := c.leaves.PutAcross(0, row*merkle.DigestSize, merkle.Bytes(h.leaves), merkle.DigestSize); err != nil {
			return err
		}
	}
	c.missing--
	return nil
}

// close may be called on nil.
func (c *checkedRows) close() {
	if c != nil {
		_ = closeTables(c.repairColumns, c.leaves) // only a table with a file can fail
	}
}
