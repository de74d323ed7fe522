package walrus

import (
	"bufio"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/term"

	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/progress"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/codec/quilt"
)

// patchOutput is where read-quilt puts files.
type patchOutput interface {
	write(quilt.File) error
	// finish ends the output. whole is false if the read has failed.
	finish(whole bool) error
}

func (a *app) newPatchOutput(ctx context.Context, out string, bar *progress.Bar) (patchOutput, error) {
	if out != "" && out != "-" {
		root, err := os.OpenRoot(out)
		if err != nil {
			return nil, fmt.Errorf("--out must be a folder that exists, and %s is not: %w", out, errors.Unwrap(err))
		}
		return &patchFolder{app: a, root: root, bar: bar}, nil
	}
	onTerminal := term.IsTerminal(int(os.Stdout.Fd()))
	if onTerminal {
		bar.Stop()
	}
	w := bufio.NewWriterSize(&interruptibleWriter{ctx: ctx, w: os.Stdout}, 256<<10)
	if a.json {
		return &patchJSON{w: w}, nil
	}
	return &patchStream{w: w, onlyText: onTerminal && out == ""}, nil
}

// patchStream prints contents back to back.
type patchStream struct {
	w        *bufio.Writer
	onlyText bool
	printed  int64
}

func (o *patchStream) write(file quilt.File) error {
	const advice = "save it with --out DIR, or print it anyway with --out -"
	if !o.onlyText {
		_, err := io.Copy(o.w, file.Content)
		return err
	}
	if o.printed += file.Content.Size(); o.printed > maxOnTerminal {
		return fmt.Errorf("%.100q would flood the terminal; %s", file.Identifier, advice)
	}
	content, err := io.ReadAll(file.Content)
	if err == nil && !isText(content) {
		err = fmt.Errorf("%.100q is not plain text, and could garble the terminal; %s", file.Identifier, advice)
	} else if err == nil {
		_, err = o.w.Write(content)
	}
	return err
}

func (o *patchStream) finish(bool) error { return o.w.Flush() }

// patchJSON streams the JSON of files, whose contents are arrays of numbers. After a failure it is not valid JSON.
type patchJSON struct {
	w     *bufio.Writer
	begun bool
}

func (o *patchJSON) write(file quilt.File) error {
	fields, err := json.Marshal(struct {
		Identifier string            `json:"identifier"`
		Tags       map[string]string `json:"tags"`
	}{file.Identifier, file.Tags})
	if err != nil {
		return err
	}
	before := ","
	if !o.begun {
		before, o.begun = "{\n  \"retrievedBlobs\": [", true
	}
	fmt.Fprint(o.w, before, "\n    {\"blob\":[")
	if _, err := io.Copy(&numberList{w: o.w}, file.Content); err != nil {
		return err
	}
	_, err = fmt.Fprint(o.w, "],", printableJSON(fields[1:]))
	return err
}

func (o *patchJSON) finish(whole bool) error {
	if whole && o.begun {
		fmt.Fprint(o.w, "\n  ]\n}\n")
	} else if whole {
		fmt.Fprint(o.w, "{}\n")
	}
	return o.w.Flush()
}

// numberList writes bytes as decimal numbers, with commas between them.
type numberList struct {
	w     io.Writer
	begun bool
	text  []byte
}

func (l *numberList) Write(p []byte) (int, error) {
	l.text = l.text[:0]
	for _, b := range p {
		if l.begun {
			l.text = append(l.text, ',')
		}
		l.text, l.begun = strconv.AppendUint(l.text, uint64(b), 10), true
	}
	if _, err := l.w.Write(l.text); err != nil {
		return 0, err
	}
	return len(p), nil
}

// patchFolder writes each file into a folder. The quilt's writer chose the names, so all goes through an os.Root,
// which neither a name nor a symbolic link can leave.
type patchFolder struct {
	*app
	root    *os.Root
	bar     *progress.Bar
	written []writtenPatch
	failed  int
}

type writtenPatch struct {
	// Blob is always empty, as in Walrus's JSON.
	Blob       [0]byte           `json:"blob"`
	Identifier string            `json:"identifier"`
	Tags       map[string]string `json:"tags"`

	name string
	info os.FileInfo
}

// isTaken reports whether a name leads to a file that this command has written. It asks the file system, since on
// some, names that differ in case or in Unicode form are one.
func (o *patchFolder) isTaken(name string) bool {
	info, err := o.root.Lstat(name)
	return err == nil && slices.ContainsFunc(o.written, func(w writtenPatch) bool { return w.name == name || os.SameFile(w.info, info) })
}

// write reports a name that cannot be used and goes on, so that one bad identifier does not cost the other files.
func (o *patchFolder) write(file quilt.File) error {
	refuse := func(why error) error {
		o.failed++
		o.bar.Stop()
		cli.Warnf("cannot write %.200q into %s: %v; read it without --out, and redirect the output", file.Identifier, o.root.Name(), why)
		return nil
	}
	name := filepath.Clean(file.Identifier)
	if !filepath.IsLocal(file.Identifier) || name == "." {
		return refuse(errors.New("it names no file inside that folder"))
	}
	extension := filepath.Ext(strings.TrimPrefix(filepath.Base(name), "."))
	for stem, n := strings.TrimSuffix(name, extension), 2; o.isTaken(name); n++ {
		name = fmt.Sprintf("%s_%d%s", stem, n, extension)
	}
	if err := o.root.MkdirAll(filepath.Dir(name), 0o777); err != nil {
		return refuse(errors.Unwrap(err))
	}
	// The rename shows the file only once it is whole, and replaces a link where a write would follow it.
	temp := filepath.Join(filepath.Dir(name), ".walrus-"+rand.Text()[:12]+".part")
	f, err := o.root.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return refuse(errors.Unwrap(err))
	}
	defer func() { _ = o.root.Remove(temp) }()
	if old, err := o.root.Lstat(name); err == nil && old.Mode().IsRegular() {
		_ = f.Chmod(old.Mode().Perm()) // some file systems have no permissions
	}
	_, err = io.Copy(f, file.Content)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return fmt.Errorf("%.200q: %w", file.Identifier, err)
	}
	if err := o.root.Rename(temp, name); err != nil {
		return refuse(errors.Unwrap(err))
	}
	info, err := o.root.Lstat(name)
	if err != nil {
		return err
	}
	o.written = append(o.written, writtenPatch{Identifier: file.Identifier, Tags: file.Tags, name: name, info: info})
	return nil
}

func (o *patchFolder) finish(whole bool) error {
	defer o.root.Close()
	if !whole && (o.json || len(o.written) == 0) {
		return nil
	}
	return errors.Join(o.show(struct {
		Out   string         `json:"out"`
		Files []writtenPatch `json:"retrievedBlobs,omitempty"`
	}{o.root.Name(), o.written}, func(p *page) {
		for _, file := range o.written {
			p.line("Wrote %s to %s", units.FormatSize(file.info.Size()), filepath.Join(o.root.Name(), file.name))
		}
		if len(o.written)+o.failed == 0 {
			p.line("No file matches.")
		}
	}), someFailed(o.failed, o.failed+len(o.written), "file"))
}
