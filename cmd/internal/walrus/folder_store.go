package walrus

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/client/gateway/schema"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/progress"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/codec"
)

// folderFlags are the flags of store for folders.
type folderFlags struct {
	recursive bool
	exclude   []string
}

func (f *folderFlags) register(flags *pflag.FlagSet) {
	flags.BoolVarP(&f.recursive, "recursive", "r", false, "store folders, each under one ID")
	flags.StringArrayVar(&f.exclude, "exclude", nil, "with --recursive, leave out what matches `PATTERN`, as in '*.tmp' or build/ (repeatable)")
}

func (f folderFlags) check(share bool) error {
	switch {
	case !f.recursive && len(f.exclude) > 0:
		return cli.Usagef("--exclude is for folders, so add --recursive")
	case f.recursive && share:
		return cli.Usagef("a folder is many blobs, and cannot be shared as one; give --recursive or --share, not both")
	}
	return nil
}

// newFolders returns the account's folders, with their journals among the user's cached files.
func newFolders(c *client.Client) *folder.Client {
	cache, err := os.UserCacheDir()
	if info, statErr := os.Stat(filepath.Join(cache, "walrus")); err != nil || statErr != nil || !info.IsDir() {
		return folder.New(c, "") // tempDir could not make it
	}
	return folder.New(c, filepath.Join(cache, "walrus", "folders"))
}

// folderOutput is the JSON of a folder.Summary.
type folderOutput struct {
	Name  string         `json:"name"`
	Files int            `json:"files"`
	Size  int64          `json:"size"`
	Packs []codec.BlobID `json:"packs"`
	// Recipients is left out for a plain folder.
	Recipients []string `json:"recipients,omitempty"`
}

func newFolderOutput(s folder.Summary) folderOutput {
	return folderOutput{s.Name, s.Files, s.Size, append([]codec.BlobID{}, s.Packs...), s.Recipients}
}

type problemOutput struct {
	Path    string `json:"path"`
	Message string `json:"errorMsg"`
}

// warnProblems names each entry under dir on standard error, and returns their JSON.
func warnProblems(verb, dir string, problems []folder.Problem) []problemOutput {
	outputs := []problemOutput{}
	for _, p := range problems {
		message := p.Err.Error()
		if errors.Is(p.Err, folder.ErrExists) {
			message += "; read into another folder, or replace it with --overwrite"
		}
		cli.Warnf("%s %q: %s", verb, filepath.Join(dir, p.Path), cli.Printable(message))
		outputs = append(outputs, problemOutput{p.Path, message})
	}
	return outputs
}

type storedFolder struct {
	folderOutput
	Unchanged bool            `json:"unchanged"`
	Uploaded  int64           `json:"uploadedBytes"`
	Failed    []problemOutput `json:"failed"`
	Skipped   []problemOutput `json:"skipped"`
}

type storeFolderOutput struct {
	storeOutput
	Folder *storedFolder `json:"folder,omitempty"`
}

type dryRunFolderOutput struct {
	dryRunOutput
	// BlobID is null unless the folder is unchanged, since a new version's ID is not known beforehand.
	BlobID *codec.BlobID `json:"blobId"`
	Folder *storedFolder `json:"folder"`
}

func (a *app) storeFolders(ctx context.Context, s *session, f storeFlags, blobs client.StoreOptions, dirs []string) error {
	options := folder.StoreOptions{StoreOptions: blobs, Exclude: f.folders.exclude, DryRun: f.dryRun, RefusePlainAfterEncrypted: !f.encryption.plain}
	outputs, failed := []any{}, 0
	for _, dir := range dirs {
		if abs, err := filepath.Abs(dir); err == nil && f.names.wanted(s) && !options.Encrypts() {
			options.Attributes = []chain.Attribute{{Key: chain.NameAttribute, Value: strings.ToValidUTF8(filepath.Base(abs), "\uFFFD")}}
		}
		bar := progress.Start(dir)
		options.Progress = bar.Update
		result, err := s.folders.Store(ctx, dir, options)
		bar.Stop()
		if err != nil {
			failed++
		}
		if errors.Is(err, folder.ErrWasEncrypted) {
			err = fmt.Errorf("%w, so nothing was sent; add --encrypt, or --no-encrypt if others may read this one", err)
		}
		if result == nil {
			outputs = append(outputs, storeOutput{storeResult{Error: &storeFailure{Phase: client.Uploading, Message: err.Error()}}, dir})
			if ctx.Err() != nil {
				break
			}
			cli.Warnf("cannot store %s: %v", dir, err)
			continue
		}
		output, describe := folderResult(s.state, dir, options, result)
		if outputs = append(outputs, output); !a.json {
			if err := printPage(func(p *page) { describe(p); describeEncryption(p, s, blobs) }); err != nil {
				return err
			}
		}
		if err != nil {
			cli.Warnf("%s: %v", dir, err)
		}
		warnOfReaders(dir, result)
		if cannotKeep := s.state.CanKeep(); cannotKeep != nil && !f.dryRun && (f.lifetimes() == 0 || !a.json) {
			cli.Warnf("the folder will expire %s, unless `walrus extend --recursive %s` is run before", expiry(s.state, result.Manifest.End), result.ID)
		}
	}
	return errors.Join(a.show(outputs, func(*page) {}), someFailed(failed, len(dirs), "folder"))
}

// warnOfReaders says so if a folder has been stored for other readers than before, since a user may take it that
// this holds for its earlier versions too, or may only have forgotten a flag.
func warnOfReaders(dir string, r *folder.StoreResult) {
	const maxNamed = 5
	if len(r.Recipients) == 0 {
		return // anyone can read this version
	}
	var lines []string
	for _, other := range slices.Backward(r.Others) {
		dropped := slices.DeleteFunc(slices.Clone(other.Recipients), func(key string) bool { return slices.Contains(r.Recipients, key) })
		if len(other.Recipients) == 0 {
			lines = append(lines, fmt.Sprintf("  %s is not encrypted", other.ID))
		} else if len(dropped) > 0 {
			lines = append(lines, fmt.Sprintf("  %s still opens for %s", other.ID, strings.Join(dropped, ", ")))
		}
	}
	if count := len(lines); count > 0 {
		if count > maxNamed {
			lines = append(lines[:maxNamed], fmt.Sprintf("  and %d more, which `walrus list-blobs --json` shows with their recipients", count-maxNamed))
		}
		cli.Warnf("some who cannot read this version of %s can read %s of that name, until `walrus delete --recursive ID` is run, and keep any copy that they have:\n%s",
			dir, units.Count(count, "earlier version"), strings.Join(lines, "\n"))
	}
}

// folderResult warns of what was left out, and returns the JSON and the text of a store or a dry run.
func folderResult(state *chain.State, dir string, options folder.StoreOptions, r *folder.StoreResult) (any, func(*page)) {
	stored := &storedFolder{
		folderOutput: newFolderOutput(r.Summary), Unchanged: r.Unchanged,
		Skipped: warnProblems("skipped", dir, r.Skipped), Failed: warnProblems("cannot store", dir, r.Failed),
	}
	plan := dryRunFolderOutput{dryRunOutput: dryRunOutput{Path: dir, EncodingType: schema.EncodingType}, Folder: stored}
	for _, size := range r.Uploaded {
		stored.Uploaded += size
		if layout, err := codec.NewLayout(state.Shards, size); err == nil {
			plan.EncodedSize += layout.EncodedSize()
			plan.StorageCost += sui.Cost(state, uint64(layout.EncodedSize()), options.Epochs)
		}
	}
	what := fmt.Sprintf("%s (%s, %s)", dir, units.Count(r.Files, "file"), units.FormatSize(r.Size))
	if len(r.Failed) > 0 {
		what += fmt.Sprintf(" without %d that failed", len(r.Failed))
	}
	if options.DryRun {
		if plan.UnencodedSize = stored.Uploaded; r.Unchanged {
			plan.BlobID = &r.ID
		}
		return plan, func(p *page) {
			if r.Unchanged {
				p.line("Would upload nothing, since %s is unchanged", what)
				p.field("Blob ID", "%s", r.ID)
				return
			}
			p.line("Would store %s", what)
			p.field("Upload", "%s in %s (%s encoded)", units.FormatSize(stored.Uploaded), units.Count(len(r.Uploaded), "blob"), units.FormatSize(plan.EncodedSize))
			p.field("Expires", "%s", expiryUnless(options.Keep, state, state.Epoch+chain.Epoch(options.Epochs)))
			p.field("Cost", "%s", cost(plan.StorageCost))
		}
	}
	return storeFolderOutput{storeOutput{newStoreResult(r.Manifest, chain.ObjectID{}), dir}, stored}, func(p *page) {
		if r.Unchanged {
			p.line("Already stored: %s", what)
		} else {
			p.line("Stored %s", what)
		}
		p.field("Blob ID", "%s", r.ID)
		p.field("Uploaded", "%s", units.FormatSize(stored.Uploaded))
		if r.Manifest.Object.Kept {
			p.field("Expires", "never: it is kept until its owner runs `walrus keep --recursive --off`")
		} else {
			p.field("Expires", "%s", expiry(state, r.Manifest.End))
		}
		if r.Manifest.Cost > 0 {
			p.field("Cost", "%s", cost(r.Manifest.Cost))
		}
	}
}
