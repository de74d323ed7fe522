package walrus

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/progress"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/codec"
)

// withFolder opens the folder that args name, as ID [PATH]. If it is encrypted and keys is empty, it uses those that
// otherwise returns.
func (a *app) withFolder(ctx context.Context, args []string, keys keyring, otherwise func() (keyring, error), body func(f *folder.Folder, path string) error) error {
	go codec.Warm()
	return a.withBlob(ctx, args[0], func(s *session, id codec.BlobID) error {
		f, err := folder.Open(ctx, s.Client, id, keys.identities...)
		if errors.Is(err, folder.ErrEncrypted) {
			var lacking error
			if keys, lacking = otherwise(); lacking != nil {
				return fmt.Errorf("%w; %w", err, lacking)
			}
			f, err = folder.Open(ctx, s.Client, id, keys.identities...)
		}
		if errors.Is(err, folder.ErrNotFolder) {
			return fmt.Errorf("%w; `walrus read` without --recursive gives a blob's bytes", err)
		} else if err != nil {
			return keys.explain(err)
		} else if len(keys.identities) > 0 && len(f.Recipients) == 0 {
			return keys.explain(fmt.Errorf("%w: %s is a plain folder; read it as it is", client.ErrNotEncrypted, id))
		}
		at := append(slices.Clone(args), "")[1]
		if _, err := f.Stat(at); err != nil {
			return fmt.Errorf("%w; `walrus ls --recursive` lists what it has", err)
		}
		return body(f, at)
	})
}

func (a *app) readFolder(ctx context.Context, args []string, out string, overwrite, hasRange bool, decryption decryptFlags) error {
	if out == "" || out == "-" {
		return cli.Usagef("give the folder to write into, with --out DIR")
	} else if hasRange {
		return cli.Usagef("give --recursive or --range, not both")
	}
	keys, err := a.keyring(ctx, decryption)
	if err != nil {
		return err
	}
	refuse := func() (keyring, error) {
		return keyring{}, errors.New("add --decrypt, or --identity FILE for another key than the account's")
	}
	return a.withFolder(ctx, args, keys, refuse, func(f *folder.Folder, at string) error {
		bar := progress.Start(out)
		result, err := f.Extract(ctx, out, folder.ExtractOptions{Path: at, Overwrite: overwrite, Progress: bar.Update})
		if bar.Stop(); result == nil {
			return err
		}
		return errors.Join(a.show(struct {
			Out     string          `json:"out"`
			BlobID  codec.BlobID    `json:"blobId"`
			Written int             `json:"writtenFiles"`
			Present int             `json:"presentFiles"`
			Fetched int64           `json:"fetchedBytes"`
			Failed  []problemOutput `json:"failed"`
		}{out, f.ID, result.Written, result.Present, result.Fetched, warnProblems("cannot give back", "", result.Failed)}, func(p *page) {
			p.line("Wrote %s (%s) to %s", units.Count(result.Written, "file"), units.FormatSize(result.Fetched), out)
			if result.Present > 0 {
				p.line("Already there: %s", units.Count(result.Present, "file"))
			}
		}), err)
	})
}

// hintFolder tells a user who reads a manifest as a blob how to get the files.
func hintFolder(ctx context.Context, s *session, id codec.BlobID, size int64) {
	if !folder.MayBeManifest(size) {
		return
	}
	if _, err := folder.Open(ctx, s.Client, id); err == nil {
		cli.Warnf("this blob is only the list of a folder's files; `walrus read --recursive %s --out DIR` gives the files", id)
	} else if errors.Is(err, folder.ErrEncrypted) {
		cli.Warnf("this blob is only the list of an encrypted folder's files; `walrus read --recursive --decrypt %s --out DIR` gives the files", id)
	}
}

type entryOutput struct {
	Path string `json:"path"`
	// PathBytes is set, in base64, if the path is not UTF-8.
	PathBytes  []byte `json:"pathBytes,omitempty"`
	Type       string `json:"type"`
	Size       int64  `json:"size"`
	Executable bool   `json:"executable,omitempty"`
	Modified   string `json:"modified"`
	Target     string `json:"target,omitempty"`
}

func newEntryOutput(e folder.Entry) entryOutput {
	o := entryOutput{Path: e.Path, Type: "file", Size: e.Size, Modified: e.ModTime.UTC().Format(time.RFC3339Nano), Target: e.Target}
	switch e.Mode.Type() {
	case fs.ModeDir:
		o.Type = "folder"
	case fs.ModeSymlink:
		o.Type = "link"
	default:
		o.Executable = e.Mode&0o100 != 0
	}
	if !utf8.ValidString(e.Path) {
		o.PathBytes = []byte(e.Path)
	}
	return o
}

func (a *app) lsCommand() *cobra.Command {
	var deep bool
	var decryption decryptFlags
	command := &cobra.Command{
		Use:   "ls FOLDER_ID [PATH]",
		Short: "List what a stored folder contains",
		Long:  "List what a stored folder contains. An encrypted one is opened with this account's identity, or with --identity.",
		Args:  cli.Args(1, 2, "the folder's ID"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			keys, err := a.keyring(ctx, decryption)
			if err != nil {
				return err
			}
			return a.withFolder(ctx, args, keys, a.accountKeyring, func(f *folder.Folder, at string) error { return a.ls(f, at, deep) })
		}),
	}
	command.Flags().BoolVarP(&deep, "recursive", "r", false, "list subfolders too")
	decryption.register(command.Flags())
	return command
}

// ls prints entry by entry, since all the paths together can be far larger than the manifest.
func (a *app) ls(f *folder.Folder, at string, deep bool) error {
	entries, err := f.List(at, deep)
	if err != nil {
		return err
	}
	if a.json {
		return printJSONList(entries, newEntryOutput)
	}
	for e := range entries {
		name, size := e.Path, "-"
		if !deep {
			name = path.Base(name)
		}
		switch name = quoteIfOdd(name); e.Mode.Type() {
		case fs.ModeDir:
			name += "/"
		case fs.ModeSymlink:
			name += " -> " + quoteIfOdd(e.Target)
		default:
			size = units.FormatSize(e.Size)
		}
		if _, err := fmt.Printf("%s  %10s  %s  %s\n", strings.ToLower(e.Mode.String()), size, e.ModTime.Format(timeLayout), name); err != nil {
			return err
		}
	}
	return nil
}

// quoteIfOdd writes a name with escapes if it has bytes that a terminal would not show, or would obey.
func quoteIfOdd(name string) string {
	if cli.Printable(name) != name || strings.HasPrefix(name, `"`) {
		return strconv.Quote(name)
	}
	return name
}
