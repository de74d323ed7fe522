package walrus

import (
	"bufio"
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/outfile"
	"github.com/walrusd/walrusd/cmd/internal/progress"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/codec"
)

// maxOnTerminal is the largest blob that is printed on a terminal without --out -.
const maxOnTerminal = 1 << 20

// byteRange is a flag in the forms of HTTP: FIRST-LAST, FIRST- and -COUNT. A
// part that is left out is negative.
type byteRange struct {
	text        string
	first, last int64
}

func (r *byteRange) Set(text string) error {
	bad := errors.New("expected FIRST-LAST (both included), FIRST- or -COUNT, as in 0-99, 1MiB- or -500")
	first, last, ok := strings.Cut(strings.TrimPrefix(text, "bytes="), "-")
	*r = byteRange{text: text, first: -1, last: -1}
	var err error
	if first != "" {
		r.first, err = units.ParseSize(first)
	}
	if last != "" && err == nil {
		r.last, err = units.ParseSize(last)
	}
	if err != nil || !ok || first+last == "" || last != "" && r.last < r.first {
		return bad
	}
	return nil
}

func (r *byteRange) String() string { return r.text }
func (*byteRange) Type() string     { return "RANGE" }

// within returns the bytes that the range selects in a blob of that size.
func (r byteRange) within(size int64) (offset, length int64, err error) {
	switch {
	case r.text == "":
		return 0, size, nil
	case r.first < 0:
		return size - min(r.last, size), min(r.last, size), nil
	case r.first >= size:
		return 0, 0, fmt.Errorf("%w: it starts at byte %d, and the blob has %d", client.ErrBadRange, r.first, size)
	case r.last < 0:
		return r.first, size - r.first, nil
	}
	return r.first, min(r.last, size-1) + 1 - r.first, nil
}

func (a *app) readCommand() *cobra.Command {
	var out string
	var part byteRange
	var recursive, overwrite bool
	var decryption decryptFlags
	command := &cobra.Command{
		Use:   "read {BLOB_ID | --recursive FOLDER_ID [PATH] --out DIR}",
		Short: "Read a blob or a folder",
		Long: `Read a blob, check it against its ID, and write it to standard output or to --out.
That file appears only once it is complete, verified and on disk.

With --recursive, write a folder into the directory --out, or only the file or
subfolder PATH. Run it again after an interruption, and it fetches what is missing.

What was stored with --encrypt needs --decrypt, or another key's --identity.`,
		Args: cli.Args(1, 2, "the blob's ID"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(command *cobra.Command, args []string) error {
			switch {
			case recursive:
				return a.readFolder(command.Context(), args, out, overwrite, part.text != "", decryption)
			case len(args) > 1:
				return cli.Usagef("unexpected argument %q; a path within a folder needs --recursive", args[1])
			case overwrite:
				return cli.Usagef("--overwrite is for folders, so add --recursive")
			}
			if out == "" && command.Flags().Changed("out") {
				return cli.Usagef("--out is empty")
			}
			return a.read(command.Context(), args[0], out, part, decryption)
		},
	}
	flags := command.Flags()
	flags.StringVarP(&out, "out", "o", "", "write to `FILE`; - is standard output, even if that is a terminal")
	flags.Var(&part, "range", "read only these bytes: FIRST-LAST, FIRST- or -COUNT")
	flags.BoolVarP(&recursive, "recursive", "r", false, "read a folder, into the directory --out")
	flags.BoolVar(&overwrite, "overwrite", false, "with --recursive, replace files and links that differ")
	decryption.register(flags)
	// These flags of Walrus's CLI are accepted and ignored: a whole blob is always checked strictly.
	for _, name := range []string{"strict-consistency-check", "skip-consistency-check"} {
		flags.Bool(name, false, "")
		flags.Lookup(name).Hidden = true
	}
	return command
}

func (a *app) read(ctx context.Context, idText string, out string, part byteRange, decryption decryptFlags) error {
	go codec.Warm()
	keys, err := a.keyring(ctx, decryption)
	if err != nil {
		return err
	}
	var file *outfile.File
	if out != "" && !isStdout(out) {
		// Opening a named pipe blocks until it has a reader, and a signal must be able to end that.
		if file, err = cli.Await(ctx, func() (*outfile.File, error) { return outfile.Create(out, 0o666) }); err != nil {
			return err
		}
		defer file.Close()
	}
	return a.withBlob(ctx, idText, func(s *session, id codec.BlobID) error { return a.readTo(ctx, s, id, keys, part, out, file) })
}

// readTo writes to file, whose name is out, or to standard output if file is nil.
func (a *app) readTo(ctx context.Context, s *session, id codec.BlobID, keys keyring, part byteRange, out string, file *outfile.File) error {
	bar := progress.Start(id.String())
	defer bar.Stop()
	stored, err := s.Open(ctx, id)
	if err != nil {
		return err
	}
	hintFolder(ctx, s, id, stored.Size())
	stored.Progress = bar.Update
	blob, done, err := keys.open(ctx, stored)
	if err != nil {
		return err
	}
	defer func() { bar.Stop(); done() }()
	offset, length, err := part.within(blob.Size())
	if err != nil {
		return err
	}
	fetch := func(w io.Writer) error {
		if file != nil && length == blob.Size() {
			if done, err := readStaged(ctx, blob, file); done {
				return err
			}
		}
		w = &interruptibleWriter{ctx: ctx, w: w}
		if length == blob.Size() {
			return blob.Read(ctx, w)
		}
		return blob.ReadRange(ctx, w, offset, length)
	}

	onTerminal := term.IsTerminal(int(os.Stdout.Fd()))
	switch {
	case file != nil:
		if err := fetch(file); err != nil {
			return err
		}
		if err := file.Commit(); err != nil {
			return fmt.Errorf("cannot write %s: %w", out, err)
		}
		bar.Stop()
		return a.show(struct {
			Out    string       `json:"out"`
			BlobID codec.BlobID `json:"blobId"`
		}{out, id}, func(p *page) { p.line("Wrote %s to %s", units.FormatSize(length), out) })
	case onTerminal && out == "" && !a.json:
		return printIfText(fetch, length, bar)
	case onTerminal:
		bar.Stop()
	}
	if a.json {
		return printBase64(fetch, id)
	}
	return fetch(os.Stdout)
}

// isStdout reports whether path is a name of standard output, which may be a
// file that the shell has opened to append to.
func isStdout(path string) bool {
	named, err := os.Stat(path)
	actual, stdoutErr := os.Stdout.Stat()
	return path == "-" || err == nil && stdoutErr == nil && os.SameFile(named, actual)
}

// interruptibleWriter lets a signal end a write that is blocked on a pipe.
type interruptibleWriter struct {
	ctx   context.Context
	w     io.Writer
	chunk []byte
}

func (o *interruptibleWriter) Write(p []byte) (written int, err error) {
	const chunkSize = 1 << 20
	for written < len(p) && err == nil {
		if o.ctx.Err() != nil {
			return written, context.Cause(o.ctx)
		}
		// An abandoned write goes on after Write has returned, so it gets a copy of p.
		o.chunk = append(o.chunk[:0], p[written:min(written+chunkSize, len(p))]...)
		var n int
		n, err = cli.Await(o.ctx, func() (int, error) { return o.w.Write(o.chunk) })
		written += n
	}
	return written, err
}

// printBase64 streams the JSON of a blob. After a failure, what it has printed
// is not valid JSON.
func printBase64(fetch func(io.Writer) error, id codec.BlobID) error {
	w := bufio.NewWriterSize(os.Stdout, 256<<10)
	fmt.Fprintf(w, "{\n  \"blobId\": %q,\n  \"blob\": \"", id)
	encoder := base64.NewEncoder(base64.StdEncoding, w)
	if err := fetch(encoder); err != nil {
		return err
	}
	_ = encoder.Close() // Flush returns any write error
	fmt.Fprint(w, "\"\n}\n")
	return w.Flush()
}

func printIfText(fetch func(io.Writer) error, length int64, bar *progress.Bar) error {
	const advice = "save it with --out FILE, or print it anyway with --out -"
	if length > maxOnTerminal {
		return fmt.Errorf("the blob has %s, which would flood the terminal; %s", units.FormatSize(length), advice)
	}
	var content bytes.Buffer
	if err := fetch(&content); err != nil {
		return err
	}
	bar.Stop()
	if !isText(content.Bytes()) {
		return errors.New("the blob is not plain text, and could garble the terminal; " + advice)
	}
	_, err := os.Stdout.Write(content.Bytes())
	return err
}

func isText(content []byte) bool {
	return utf8.Valid(content) && !bytes.ContainsFunc(content, func(r rune) bool { return unicode.IsControl(r) && !strings.ContainsRune("\t\n\r", r) })
}
