package codec

import (
	"errors"
	"fmt"

	"github.com/walrusd/walrusd/codec/internal/rs"
)

// code returns the code that extends a sliver of an axis to n symbols.
func (l Layout) code(axis Axis) *rs.Code { return rs.For(l.sliverSymbols(axis), l.shards) }

// sliverSymbols returns the number of symbols in a sliver of an axis.
func (l Layout) sliverSymbols(axis Axis) int { return SliversNeeded(l.shards, axis.Other()) }

func (l Layout) check() error {
	if l.shards == 0 {
		return errors.New("the layout is empty: make it with NewLayout")
	}
	return nil
}

// checkIndexes checks the layout, the axis, and that the slivers exist.
func (l Layout) checkIndexes(axis Axis, indexes []SliverIndex) error {
	if axis != Primary && axis != Secondary {
		return fmt.Errorf("%v is neither primary nor secondary", axis)
	}
	for _, index := range indexes {
		if int(index) >= l.shards {
			return fmt.Errorf("there is no %v sliver %d with %d shards", axis, index, l.shards)
		}
	}
	return l.check()
}

// checkSlivers is checkIndexes, and checks that data is as long as the slivers.
func (l Layout) checkSlivers(axis Axis, indexes []SliverIndex, data []byte) error {
	if err := l.checkIndexes(axis, indexes); err != nil {
		return err
	}
	if want := int64(len(indexes)) * int64(l.SliverSize(axis)); int64(len(data)) != want {
		return fmt.Errorf("%d %v slivers of this blob have %d bytes, not %d", len(indexes), axis, want, len(data))
	}
	return nil
}

// countSlivers returns how many slivers data holds.
func (l Layout) countSlivers(axis Axis, data []byte) (int, error) {
	if err := l.checkIndexes(axis, nil); err != nil {
		return 0, err
	}
	size := l.SliverSize(axis)
	if len(data)%size != 0 {
		return 0, fmt.Errorf("%d bytes are not a whole number of %v slivers of %d bytes", len(data), axis, size)
	}
	return len(data) / size, nil
}
