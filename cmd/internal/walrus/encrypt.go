package walrus

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway/schema"
	"github.com/walrusd/walrusd/cmd/internal/agekeys"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/progress"
	"github.com/walrusd/walrusd/cmd/internal/settings"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/codec"
)

// encryptFlags are the flags of store for encryption.
type encryptFlags struct {
	encrypt, plain bool
	keys, files    []string
	// recipients are those of keys and files, after load.
	recipients []client.Recipient
}

func (f *encryptFlags) register(flags *pflag.FlagSet) {
	flags.BoolVar(&f.encrypt, "encrypt", false, "encrypt with age, to this account's identity, and record no names")
	flags.BoolVar(&f.plain, "no-encrypt", false, "store a folder plain even though it was stored encrypted before")
	flags.StringArrayVar(&f.keys, "recipient", nil, "encrypt, and also to this age or SSH public `KEY` (repeatable)")
	flags.StringArrayVar(&f.files, "recipients-file", nil, "encrypt, and also to the key on each line of `FILE` (repeatable)")
}

// registerHidden is for store-quilt, which knows the flags only to say why it refuses them.
func (f *encryptFlags) registerHidden(flags *pflag.FlagSet) {
	hidden := pflag.NewFlagSet("", pflag.ContinueOnError)
	f.register(hidden)
	hidden.VisitAll(func(flag *pflag.Flag) { flag.Hidden = true })
	flags.AddFlagSet(hidden)
}

var errEncryptedQuilt = cli.Usagef("a quilt cannot be encrypted, since nodes and gateways find its files by their place in the blob; " +
	"`walrus store --encrypt --recursive DIR` also packs many small files, and each can be read alone")

func (f encryptFlags) wanted() bool { return f.encrypt || len(f.keys)+len(f.files) > 0 }

// load checks the flags, and reads the recipients.
func (f *encryptFlags) load(names nameFlags) error {
	if f.wanted() && f.plain {
		return cli.Usagef("--no-encrypt cannot go with --encrypt or a recipient")
	}
	if f.wanted() && names.with {
		return cli.Usagef("anyone could read a recorded name, so give --encrypt or --with-name, not both; a folder keeps names, and hides them")
	}
	for i, key := range f.keys {
		recipient, err := client.ParseRecipient(key)
		if err == nil {
			f.recipients = append(f.recipients, recipient)
		} else if _, missing := os.Stat(key); missing == nil {
			return cli.Usagef("--recipient takes the key itself; for a file, give --recipients-file %s", cli.Quote(key))
		} else {
			return cli.Usagef("--recipient number %d is no recipient: %v", i+1, err)
		}
	}
	for _, path := range f.files {
		recipients, err := agekeys.ReadRecipients(settings.ExpandHome(path))
		if err != nil {
			return err
		}
		f.recipients = append(f.recipients, recipients...)
	}
	return nil
}

// storeEncrypted is storeFile with encryption. The input is never copied, since a copy may go to a temporary file.
func storeEncrypted(ctx context.Context, s *session, path string, options client.StoreOptions) (result *client.StoreResult, size int64, phase client.Phase, err error) {
	in, err := openStream(ctx, path)
	if err != nil {
		return nil, 0, "reading", err
	}
	defer in.Close()
	bar := progress.Start(path)
	defer bar.Stop()
	bar.Update(client.Encrypting, 0, 1)
	options.Progress = bar.Update
	if in.seekable == nil {
		result, err = s.StoreStream(ctx, in, options)
		return result, in.read, bar.Phase(), err
	}
	// The file has been read by the time that the blob's ID is known, and nothing is registered before.
	approve := options.Approve
	options.Approve = func(id codec.BlobID) error {
		if in.seekable.changed() {
			return errors.New("it changed while it was read; store it again once it is complete")
		}
		return approve(id)
	}
	result, err = s.Store(ctx, in.seekable, in.seekable.Size(), options)
	return result, in.seekable.Size(), bar.Phase(), err
}

// stream is an input that is read once. A signal ends a read that is blocked on a pipe.
type stream struct {
	io.Closer
	// seekable is set for a large file, which is read in place instead.
	seekable *input

	ctx   context.Context
	file  *os.File
	chunk []byte
	read  int64
}

func openStream(ctx context.Context, path string) (*stream, error) {
	return cli.Await(ctx, func() (*stream, error) {
		file, seekable, err := openFile(path)
		if err != nil {
			return nil, err
		}
		return &stream{Closer: file, seekable: seekable, ctx: ctx, file: file}, nil
	})
}

func (s *stream) Read(p []byte) (int, error) {
	if s.ctx.Err() != nil {
		return 0, context.Cause(s.ctx)
	}
	// An abandoned read goes on after Read has returned, so it does not get p.
	if len(s.chunk) < len(p) {
		s.chunk = make([]byte, len(p))
	}
	chunk := s.chunk[:len(p)]
	n, err := cli.Await(s.ctx, func() (int, error) { return s.file.Read(chunk) })
	s.read += int64(n)
	return copy(p, chunk[:n]), err
}

// describeEncryption adds who can read, if the store encrypts.
func describeEncryption(p *page, s *session, options client.StoreOptions) {
	if !options.Encrypts() {
		return
	}
	others := map[string]bool{}
	for _, recipient := range options.Recipients {
		others[recipient.String()] = true
	}
	if own, err := s.Identity(); err == nil {
		delete(others, own.Recipient().String())
	}
	if len(others) == 0 {
		p.field("Encrypted", "to this account; without its key, nobody can ever read it")
	} else {
		p.field("Encrypted", "to this account and %s", units.Count(len(others), "other key"))
	}
}

// dryRunEncrypted is dryRun with encryption, which gives every store another blob ID.
func (a *app) dryRunEncrypted(ctx context.Context, s *session, options client.StoreOptions, paths []string) error {
	type output struct {
		dryRunOutput
		// BlobID is null.
		BlobID *codec.BlobID `json:"blobId"`
	}
	outputs := []output{}
	for _, path := range paths {
		layout, err := encryptedLayout(ctx, s, path, options.Recipients)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		} else if err != nil {
			cli.Warnf("%s: %v", path, err)
			continue
		}
		outputs = append(outputs, output{dryRunOutput: dryRunOutput{
			Path: path, UnencodedSize: layout.Size(), EncodedSize: layout.EncodedSize(),
			StorageCost: sui.Cost(s.state, uint64(layout.EncodedSize()), options.Epochs), EncodingType: schema.EncodingType,
		}})
	}
	return errors.Join(a.show(outputs, func(p *page) {
		for _, o := range outputs {
			p.line("Would store %s (%s encrypted, and %s encoded)", o.Path, units.FormatSize(o.UnencodedSize), units.FormatSize(o.EncodedSize))
			p.field("Blob ID", "not known beforehand")
			p.field("Expires", "%s", expiryUnless(options.Keep, s.state, s.state.Epoch+chain.Epoch(options.Epochs)))
			p.field("Cost", "%s", cost(o.StorageCost))
			describeEncryption(p, s, options)
		}
	}), someFailed(len(paths)-len(outputs), len(paths), "file"))
}

func encryptedLayout(ctx context.Context, s *session, path string, recipients []client.Recipient) (codec.Layout, error) {
	in, err := openStream(ctx, path)
	if err != nil {
		return codec.Layout{}, err
	}
	defer in.Close()
	var size int64
	if in.seekable != nil {
		size = in.seekable.Size()
	} else if size, err = io.Copy(io.Discard, io.LimitReader(in, codec.MaxBlobSize(s.state.Shards)+1)); err != nil {
		return codec.Layout{}, fmt.Errorf("read it: %w", err)
	}
	if size, err = s.EncryptedSize(size, recipients); err != nil {
		return codec.Layout{}, err
	}
	return codec.NewLayout(s.state.Shards, size)
}
