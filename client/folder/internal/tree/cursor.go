// Package tree reads and writes the directory tree that a manifest describes. It goes down one name at a time
// from an os.Root, and never through a link. Start with Scan and NewWriter.
package tree

import (
	"cmp"
	"errors"
	"io/fs"
	"os"

	"github.com/walrusd/walrusd/client/folder/internal/manifest"
)

var (
	// ErrChanged means that a file changed while it was read.
	ErrChanged = errors.New("it changed while it was read")
	// ErrSpecial means that an entry is a socket, a device or a named pipe.
	ErrSpecial = errors.New("it is a socket, a device or a named pipe")
	// ErrExists means that something else has the entry's name.
	ErrExists = errors.New("something else is there")
)

// Report is told of an entry, by its path, that is left out.
type Report func(path string, err error)

// cursor opens the folders of a manifest. It keeps those open that lead to the last one asked for.
type cursor struct {
	m *manifest.Manifest
	// open[0] is the top, and each further one lies within the one before.
	open []openFolder
}

type openFolder struct {
	index int
	root  *os.Root
}

// dir returns the folder with that index. It is valid until the next call.
func (c *cursor) dir(index int) (*os.Root, error) {
	e := &c.m.Entries[index]
	depth := int(e.Depth - c.m.Entries[c.open[0].index].Depth)
	if depth < len(c.open) && c.open[depth].index == index {
		return c.open[depth].root, nil
	}
	parent, err := c.dir(int(e.Parent))
	if err != nil {
		return nil, err
	}
	c.closeFrom(depth)
	root, err := descend(parent, e.Name)
	if err == nil {
		c.open = append(c.open, openFolder{index, root})
	}
	return root, err
}

func (c *cursor) closeFrom(depth int) {
	for _, folder := range c.open[depth:] {
		_ = folder.root.Close()
	}
	c.open = c.open[:depth]
}

// descend opens a folder within parent. An os.Root follows a link that stays inside it, so this checks that
// what it has opened is what the name itself is.
func descend(parent *os.Root, name string) (*os.Root, error) {
	named, err := parent.Lstat(name)
	if err != nil {
		return nil, err
	} else if !named.IsDir() {
		return nil, ErrChanged
	}
	root, err := parent.OpenRoot(name)
	if err != nil {
		return nil, err
	}
	if opened, err := root.Stat("."); err != nil || !os.SameFile(named, opened) {
		return nil, errors.Join(cmp.Or(err, ErrChanged), root.Close())
	}
	return root, nil
}

// openFile is descend for a regular file.
func openFile(dir *os.Root, name string, flag int) (*os.File, fs.FileInfo, error) {
	named, err := dir.Lstat(name)
	if err != nil {
		return nil, nil, err
	} else if !named.Mode().IsRegular() {
		return nil, nil, ErrChanged
	}
	f, err := dir.OpenFile(name, flag|nonblock, 0)
	if err != nil {
		return nil, nil, err
	}
	opened, err := f.Stat()
	if err != nil || !os.SameFile(named, opened) {
		_ = f.Close()
		return nil, nil, cmp.Or(err, ErrChanged)
	}
	return f, opened, nil
}

// cause drops the system call and the name from an error, since a Report has the whole path.
func cause(err error) error {
	if inner, ok := errors.AsType[*fs.PathError](err); ok {
		return inner.Err
	}
	if inner, ok := errors.AsType[*os.LinkError](err); ok {
		return inner.Err
	}
	return err
}
