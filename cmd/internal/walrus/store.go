package walrus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway/schema"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/progress"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/codec"
)

// storageUnit is the size by which storage is priced.
const storageUnit = 1 << 20

// epochCount is a flag that holds a number of epochs, or "max".
type epochCount struct {
	n   uint32
	max bool
}

func (e *epochCount) Set(text string) error {
	n, err := strconv.ParseUint(text, 10, 32)
	if *e = (epochCount{n: uint32(n), max: text == "max"}); !e.max && (err != nil || n == 0) {
		return errors.New("expected a number from 1 up, or max")
	}
	return nil
}

func (e *epochCount) String() string { return strconv.Itoa(int(e.n)) }
func (*epochCount) Type() string     { return "N|max" }

// resolve returns the number of epochs, with most for "max". If the flag was not given, it returns most on
// a private network, where storage is free, and an error on Sui.
func (e epochCount) resolve(s *session, most uint32, flag string) (uint32, error) {
	_, embedded := s.Chain().(*local.Remote)
	switch {
	case e.n > 0:
		return e.n, nil
	case e.max || embedded:
		return most, nil
	}
	return 0, cli.Usagef("storage on this network is paid for, so say for how long, with --%s", flag)
}

type storeFlags struct {
	epochs                                    epochCount
	endEpoch                                  uint32
	earliestExpiry                            string
	keep, permanent, deletable, force, dryRun bool
	relay                                     relayFlags
	names                                     nameFlags
	folders                                   folderFlags
	encryption                                encryptFlags
	share, ignoreResources                    bool
}

func (a *app) storeCommand() *cobra.Command {
	var f storeFlags
	command := &cobra.Command{
		Use:     "store {FILE... | --recursive DIR...}",
		Aliases: []string{"write"},
		Short:   "Store files or folders, and print their blob IDs",
		Long: `Store each file as a blob; - is standard input. Storing a file again does nothing
but make it last long enough, and an interrupted store goes on where it stopped.
With --recursive, store each folder under one ID. Storing it again makes a new
version, and uploads only what has changed.

With no lifetime given, a private network keeps the blob: it never expires. With
one, and always on Sui, it is dropped when it expires, unless it is extended.
The nodes' operators can read what is stored, and on an open network anyone can. A
private network also records each file's name and type, unless --no-name is given.

--encrypt hides contents and names from all but this account and each --recipient.
An encrypted file is a new blob each time, and its store starts over if interrupted.
An encrypted folder still uploads only what has changed.`,
		Args: cli.Args(1, -1, "the files to store, or - for standard input"),
		RunE: run(func(ctx context.Context, paths []string) error { return a.runStore(ctx, f, paths) }),
	}
	f.register(command.Flags())
	f.names.register(command.Flags())
	f.folders.register(command.Flags())
	f.encryption.register(command.Flags())
	return command
}

// register adds the flags that store and store-quilt share.
func (f *storeFlags) register(flags *pflag.FlagSet) {
	flags.Var(&f.epochs, "epochs", "store the blobs for this many epochs, the current one included (required on Sui)")
	flags.BoolVar(&f.keep, "keep", false, "keep the blobs, as is the default, but fail if the network cannot")
	flags.Uint32Var(&f.endEpoch, "end-epoch", 0, "store the blobs until `EPOCH` begins")
	flags.StringVar(&f.earliestExpiry, "earliest-expiry-time", "", "store the blobs at least until `TIME`, as in 2030-01-31 or 2030-01-31T12:00:00Z")
	flags.BoolVar(&f.permanent, "permanent", false, "let nobody delete the blobs before they expire")
	flags.BoolVar(&f.deletable, "deletable", false, "let this account delete the blobs (the default)")
	flags.BoolVar(&f.share, "share", false, "on Sui, let anyone fund and extend the blobs; needs --permanent")
	flags.BoolVar(&f.force, "force", false, "make a new blob object even if the blob is stored already")
	flags.BoolVar(&f.dryRun, "dry-run", false, "print blob IDs, sizes and costs, and store nothing")
	flags.BoolVar(&f.ignoreResources, "ignore-resources", false, "buy new storage even if the account has some to spare")
	f.relay.register(flags)
	acceptEncodingType(flags)
	acceptIgnored(flags, childUploadsFlag[2:], "a store waits briefly for the last nodes, and they heal what they miss").NoOptDefVal = "true"
}

// lifetimes counts the flags that give a lifetime.
func (f storeFlags) lifetimes() int {
	return len(slices.DeleteFunc([]bool{f.epochs != epochCount{}, f.endEpoch != 0, f.earliestExpiry != ""}, func(given bool) bool { return !given }))
}

func (f *storeFlags) check(paths []string) error {
	first := slices.Index(paths, stdinName)
	switch {
	case f.permanent && f.deletable:
		return cli.Usagef("a blob cannot be both --permanent and --deletable")
	case f.keep && f.lifetimes() > 0:
		return cli.Usagef("a kept blob has no end, so give --keep or a lifetime, not both")
	case f.lifetimes() > 1:
		return cli.Usagef("give only one of --epochs, --end-epoch and --earliest-expiry-time")
	case first >= 0 && slices.Contains(paths[first+1:], stdinName):
		return cli.Usagef("standard input can be stored only once")
	}
	return cmp.Or(f.names.check(), f.folders.check(f.share), f.relay.check(first >= 0), f.encryption.load(f.names))
}

func (f storeFlags) lifetime(s *session) (uint32, error) {
	state := s.state
	if f.earliestExpiry != "" {
		until, err := parseTime(f.earliestExpiry)
		if err != nil {
			return 0, err
		}
		epochs, ok := client.EpochsUntil(state, until)
		if !ok {
			err = fmt.Errorf("this network stores until about %s at most; extend the blob later", client.EpochStart(state, state.Epoch+chain.Epoch(epochs)).Format(timeLayout))
		}
		return epochs, err
	}
	if end := chain.Epoch(f.endEpoch); end > state.Epoch {
		f.epochs.n = uint32(end - state.Epoch)
	} else if end != 0 {
		return 0, fmt.Errorf("--end-epoch %d has come already: this is epoch %d", end, state.Epoch)
	}
	epochs, err := f.epochs.resolve(s, state.MaxEpochsAhead, "epochs")
	if epochs > state.MaxEpochsAhead {
		err = fmt.Errorf("%d epochs were asked for, and this network stores for at most %d at a time; use --epochs max, and extend the blob later", epochs, state.MaxEpochsAhead)
	}
	return epochs, err
}

func parseTime(text string) (time.Time, error) {
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", time.DateTime + "Z07:00", time.DateTime, time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil && t.Before(time.Now()) {
			return t, cli.Usagef("--earliest-expiry-time %s has passed", text)
		} else if err == nil {
			return t, nil
		}
	}
	return time.Time{}, cli.Usagef("--earliest-expiry-time %q is not a time such as 2030-01-31 or 2030-01-31T12:00:00Z", text)
}

type storeOutput struct {
	Result storeResult `json:"blobStoreResult"`
	Path   string      `json:"path"`
}

type storeResult struct {
	NewlyCreated     *newlyCreated            `json:"newlyCreated,omitempty"`
	AlreadyCertified *schema.AlreadyCertified `json:"alreadyCertified,omitempty"`
	Error            *storeFailure            `json:"error,omitempty"`
}

type storeFailure struct {
	// BlobID is null if the store failed before it knew the ID.
	BlobID  *codec.BlobID `json:"blobId"`
	Phase   client.Phase  `json:"failurePhase"`
	Message string        `json:"errorMsg"`
}

func (a *app) runStore(ctx context.Context, f storeFlags, paths []string) error {
	return a.withStoreSession(ctx, &f, paths, func(s *session) error { return a.store(ctx, s, f, paths) })
}

// withStoreSession checks the flags, and is then withSession with the account that they need.
func (a *app) withStoreSession(ctx context.Context, f *storeFlags, paths []string, body func(*session) error) error {
	if err := f.check(paths); err != nil {
		return err
	}
	if err := a.checkShare(*f); err != nil {
		return err
	}
	go codec.Warm()
	need := anyAccount
	if f.dryRun {
		need = noAccount
	}
	if f.dryRun && f.folders.recursive {
		// An account, if there is one, shows what is stored already.
		err := a.withSession(ctx, existingAccount, body)
		if !errors.Is(err, errNoWallet) {
			return err
		}
	}
	return a.withSession(ctx, need, body)
}

func (f storeFlags) options(ctx context.Context, s *session) (client.StoreOptions, error) {
	cannotKeep := s.state.CanKeep()
	if f.keep && cannotKeep != nil {
		return client.StoreOptions{}, cannotKeep
	}
	keep := f.lifetimes() == 0 && cannotKeep == nil
	epochs, err := f.lifetime(s)
	return client.StoreOptions{
		Epochs: epochs, Keep: keep, Permanent: f.permanent, Force: f.force, ReuseStorage: !f.ignoreResources, Relay: f.relay.options(ctx),
		Encrypt: f.encryption.wanted(), Recipients: f.encryption.recipients,
	}, err
}

// warnOfExpiry warns that what was stored cannot be kept. A script that gave --json and a lifetime knows that already.
func (a *app) warnOfExpiry(s *session, f storeFlags, options client.StoreOptions) {
	if cannotKeep := s.state.CanKeep(); cannotKeep != nil && (f.lifetimes() == 0 || !a.json) {
		cli.Warnf("what was stored will expire, at the earliest %s: %v", expiry(s.state, s.state.Epoch+chain.Epoch(options.Epochs)), cannotKeep)
	}
}

func (a *app) store(ctx context.Context, s *session, f storeFlags, paths []string) error {
	options, err := f.options(ctx, s)
	if err != nil {
		return err
	}
	if f.folders.recursive {
		return a.storeFolders(ctx, s, f, options, paths)
	}
	if f.dryRun && options.Encrypts() {
		return a.dryRunEncrypted(ctx, s, options, paths)
	} else if f.dryRun {
		return a.dryRun(ctx, s.state, options.Epochs, options.Keep, paths)
	}

	outputs, failed := []storeOutput{}, 0
	for _, path := range paths {
		var id *codec.BlobID
		options.Approve = func(encoded codec.BlobID) error { id = &encoded; return nil }
		result, size, phase, err := storeFile(ctx, s, path, f.names, options)
		var shared chain.ObjectID
		if err == nil && f.share {
			shared, err = shareStored(ctx, s, path, result)
		}
		if err != nil {
			failed++
			outputs = append(outputs, storeOutput{storeResult{Error: &storeFailure{BlobID: id, Phase: phase, Message: err.Error()}}, path})
			if ctx.Err() != nil {
				break
			}
			cli.Warnf("cannot store %s: %v", path, err)
			continue
		}
		outputs = append(outputs, storeOutput{newStoreResult(result, shared), path})
		if !a.json {
			if err := printPage(func(p *page) {
				describeStore(p, s.state, path, size, result, shared)
				describeEncryption(p, s, options)
			}); err != nil {
				return err
			}
		}
	}
	if failed < len(outputs) {
		a.warnOfExpiry(s, f, options)
	}
	return errors.Join(a.show(outputs, func(*page) {}), someFailed(failed, len(paths), "file"))
}

// storeFile stores one file. It returns the last phase reached, which the JSON of a failure names.
func storeFile(ctx context.Context, s *session, path string, names nameFlags, options client.StoreOptions) (result *client.StoreResult, size int64, phase client.Phase, err error) {
	if options.Encrypts() {
		return storeEncrypted(ctx, s, path, options)
	}
	in, err := openInput(ctx, path, s.state.Shards)
	if err != nil {
		return nil, 0, "reading", err
	}
	defer in.Close()
	bar := progress.Start(path)
	bar.Update(client.Encoding, 0, 1)
	options.Progress, options.Attributes = bar.Update, names.attributes(s, path, in)
	result, err = s.Store(ctx, in, in.Size(), options)
	if in.changed() {
		err = errors.New("it changed while it was read, so the blob may not be what it holds; store it again once it is complete")
	}
	bar.Stop() // before any warning
	return result, in.Size(), bar.Phase(), names.review(ctx, s, path, options.Attributes, result, err)
}

func describeStore(p *page, state *chain.State, path string, size int64, result *client.StoreResult, shared chain.ObjectID) {
	if path == stdinName {
		path = "standard input"
	}
	switch {
	case result.Outcome == client.AlreadyCertified:
		p.line("Already stored: %s (%s)", path, units.FormatSize(size))
	case result.Outcome == client.Extended && result.Object.Kept:
		p.line("Already stored, and now kept: %s (%s)", path, units.FormatSize(size))
	case result.Outcome == client.Extended:
		p.line("Already stored, and now extended: %s (%s)", path, units.FormatSize(size))
	default:
		p.line("Stored %s (%s)", path, units.FormatSize(size))
	}
	p.field("Blob ID", "%s", result.ID)
	if result.Object.ID != (chain.ObjectID{}) {
		p.field("Object ID", "%s (%s)", result.Object.ID, persistence(result.Object))
	}
	if shared != (chain.ObjectID{}) {
		p.field("Shared blob", "%s", shared)
	}
	p.field("Expires", "%s", expiryUnless(result.Object.Kept, state, result.End))
	if result.Cost > 0 {
		p.field("Cost", "%s", cost(result.Cost))
	}
}

func cost(frost uint64) string {
	if frost == 0 {
		return "0 FROST"
	}
	return fmt.Sprintf("%d FROST (%s), and gas", frost, units.FormatCoins(frost, "WAL"))
}

func persistence(object chain.Blob) string {
	if object.Deletable {
		return "deletable"
	}
	return "permanent"
}

type dryRunOutput struct {
	Path          string       `json:"path"`
	BlobID        codec.BlobID `json:"blobId"`
	UnencodedSize int64        `json:"unencodedSize"`
	EncodedSize   int64        `json:"encodedSize"`
	StorageCost   uint64       `json:"storageCost"`
	EncodingType  string       `json:"encodingType"`
}

func (a *app) dryRun(ctx context.Context, state *chain.State, epochs uint32, keep bool, paths []string) error {
	outputs := []dryRunOutput{}
	for _, path := range paths {
		meta, err := computeMetadata(ctx, path, state.Shards)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		} else if err != nil {
			cli.Warnf("%v", err)
			continue
		}
		layout := meta.Layout()
		outputs = append(outputs, dryRunOutput{
			Path: path, BlobID: meta.ID(), UnencodedSize: layout.Size(), EncodedSize: layout.EncodedSize(),
			StorageCost: sui.Cost(state, uint64(layout.EncodedSize()), epochs), EncodingType: schema.EncodingType,
		})
	}
	return errors.Join(a.show(outputs, func(p *page) {
		for _, o := range outputs {
			p.line("Would store %s (%s, and %s encoded)", o.Path, units.FormatSize(o.UnencodedSize), units.FormatSize(o.EncodedSize))
			p.field("Blob ID", "%s", o.BlobID)
			p.field("Expires", "%s", expiryUnless(keep, state, state.Epoch+chain.Epoch(epochs)))
			p.field("Cost", "%s", cost(o.StorageCost))
		}
	}), someFailed(len(paths)-len(outputs), len(paths), "file"))
}

func (a *app) blobIDCommand() *cobra.Command {
	var shards int
	command := &cobra.Command{
		Use:   "blob-id FILE",
		Short: "Print the blob ID that a file would get",
		Long:  "Print the blob ID that a file would get; - is standard input. With --n-shards it needs no network.",
		Args:  cli.Args(1, 1, "a file, or - for standard input"),
		RunE: func(command *cobra.Command, args []string) error {
			if !command.Flags().Changed("n-shards") {
				err := a.withSession(command.Context(), noAccount, func(s *session) error { shards = s.state.Shards; return nil })
				if err != nil {
					return fmt.Errorf("%w\nThe ID depends on the network's shard count; --n-shards 1000 gives it for the default and for Walrus's mainnet", err)
				}
			}
			meta, err := computeMetadata(command.Context(), args[0], shards)
			if err != nil {
				return err
			}
			return a.show(struct {
				BlobID       codec.BlobID `json:"blobId"`
				File         string       `json:"file"`
				Length       int64        `json:"unencodedLength"`
				EncodingType string       `json:"encodingType"`
			}{meta.ID(), args[0], meta.Layout().Size(), schema.EncodingType}, func(p *page) { p.line("%s", meta.ID()) })
		},
	}
	command.Flags().IntVar(&shards, "n-shards", 0, "encode for `N` shards (default: the network's)")
	acceptEncodingType(command.Flags())
	return command
}
