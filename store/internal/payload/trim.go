package payload

import (
	"errors"
	"os"
	"slices"

	"github.com/walrusd/walrusd/store/internal/boltfile"
)

// UnpaddedSize returns the size of a file without the zeros that bbolt has added to its end: see
// boltmap.Pads. Padding is the blank pages after the last commit's, so it holds nothing.
func UnpaddedSize(path string) (int64, error) {
	r := Open(path, 0)
	defer r.Close()
	end, err := r.size()
	if err != nil {
		return 0, err
	}
	trees, err := boltfile.Open(r.src, end)
	if err != nil || trees.Doubtful {
		return end, nil //nolint:nilerr // any page may then belong to the last commit
	}
	for buffer := make([]byte, 16*boltfile.PageSize); end > trees.Size; {
		tail := buffer[:min(int64(len(buffer)), end-trees.Size)]
		if _, err := r.src.ReadAt(tail, end-int64(len(tail))); err != nil {
			return 0, err
		}
		for len(tail) > 0 {
			page := tail[max(len(tail)-boltfile.PageSize, 0):]
			if slices.ContainsFunc(page, func(b byte) bool { return b != 0 }) {
				return end, nil
			}
			tail, end = tail[:len(tail)-len(page)], end-int64(len(page))
		}
	}
	return end, nil
}

// Trim cuts the padding off a file that is no longer written, but leaves it at least keep bytes.
func Trim(path string, keep int64) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	size, err := UnpaddedSize(path)
	if size = max(size, keep); err != nil || size >= info.Size() {
		return err
	}
	return errors.Join(file.Truncate(size), file.Sync())
}
