package walrus

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"filippo.io/age"
	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/cmd/internal/agekeys"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/settings"
)

// decryptFlags are the flags of read and ls for encryption.
type decryptFlags struct {
	decrypt bool
	files   []string
}

func (f *decryptFlags) register(flags *pflag.FlagSet) {
	flags.BoolVar(&f.decrypt, "decrypt", false, "decrypt, with this account's identity")
	flags.StringArrayVar(&f.files, "identity", nil, "decrypt with the age identity, SSH key, wallet or node key in `FILE` instead (repeatable)")
}

// keyring is the identities that a read may use. It has none if the read is not to decrypt.
type keyring struct {
	identities []age.Identity
	// advice says which keys these are, and how to give others.
	advice string
}

// keyring reads the identities that the flags ask for.
func (a *app) keyring(ctx context.Context, f decryptFlags) (keys keyring, err error) {
	if f.decrypt && len(f.files) == 0 {
		return a.accountKeyring()
	}
	keys.advice = "give --identity a recipient's key, or that of the account that stored it: its wallet, if that was not derived from a node's key"
	for _, path := range f.files {
		switch path {
		case "":
			return keys, cli.Usagef("--identity is empty")
		case stdinName:
			path = os.Stdin.Name()
		}
		passphrase := func() ([]byte, error) { return agekeys.AskPassphrase(ctx, path) }
		identities, err := agekeys.ReadIdentities(ctx, settings.ExpandHome(path), passphrase)
		if err != nil {
			return keys, err
		}
		keys.identities = append(keys.identities, identities...)
	}
	return keys, nil
}

func (a *app) accountKeyring() (keyring, error) {
	dir, _, err := a.locate(noAccount)
	if err != nil {
		return keyring{}, err
	}
	wallet, err := a.wallet(existingAccount, dir)
	if err != nil {
		return keyring{}, fmt.Errorf("decrypting needs --identity or an account: %w", err)
	}
	advice := fmt.Sprintf("account %s did not store it and is no recipient; give another key with --identity", wallet.Address())
	return keyring{[]age.Identity{client.IdentityOf(wallet)}, advice}, nil
}

// explain adds to an error of decryption what the user can do.
func (k keyring) explain(err error) error {
	switch {
	case errors.Is(err, client.ErrWrongKey):
		return fmt.Errorf("%w; %s", err, k.advice)
	case errors.Is(err, client.ErrNotEncrypted):
		return fmt.Errorf("%w, without --decrypt and --identity", err)
	}
	return err
}

// content is what read writes out: a blob's bytes, or its plain text.
type content interface {
	Size() int64
	Read(ctx context.Context, w io.Writer) error
	ReadRange(ctx context.Context, w io.Writer, offset, length int64) error
}

// open returns the blob's plain text or, if the keyring is empty, its bytes. Call done after the progress bar has stopped.
func (k keyring) open(ctx context.Context, blob *client.Blob) (_ content, done func(), _ error) {
	if len(k.identities) == 0 {
		watched := &watchedBlob{Blob: blob}
		return watched, func() { watched.hint(ctx) }, nil
	}
	plain, err := blob.Decrypt(ctx, k.identities...)
	if err != nil {
		return nil, nil, k.explain(err)
	}
	return plain, plain.Close, nil
}

// sniffSize is enough for client.IsEncrypted.
const sniffSize = 32

// watchedBlob keeps the first bytes of a whole read, to tell whether the blob is encrypted at no further cost.
type watchedBlob struct {
	*client.Blob
	readWhole bool
	start     []byte
}

func (b *watchedBlob) Read(ctx context.Context, w io.Writer) error {
	b.readWhole = true
	return b.Blob.Read(ctx, io.MultiWriter(b, w))
}

func (b *watchedBlob) Write(p []byte) (int, error) {
	b.start = append(b.start, p[:min(len(p), sniffSize-len(b.start))]...)
	return len(p), nil
}

// hint tells a user at a terminal if the blob is encrypted.
func (b *watchedBlob) hint(ctx context.Context) {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return
	}
	if !b.readWhole {
		// While a node is down this decodes the whole blob, which a hint is not worth.
		ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
		_ = b.ReadRange(ctx, b, 0, min(sniffSize, b.Size()))
	}
	if client.IsEncrypted(b.start) {
		cli.Warnf("this blob is encrypted; add --decrypt for what it holds, or give its bytes to `age -d`")
	}
}
