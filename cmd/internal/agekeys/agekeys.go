// Package agekeys reads the files that hold keys for encryption, as people have them. Start with ReadIdentities.
// No error quotes a line of a file, since that may be a secret.
package agekeys

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rsa"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"

	"filippo.io/age"
	"filippo.io/age/agessh"
	"filippo.io/age/armor"
	"golang.org/x/crypto/ssh"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/cmd/internal/settings"
	"github.com/walrusd/walrusd/internal/text"
)

const maxFileSize = 1 << 20

// keyLines yields the lines that are neither empty nor comments, trimmed, with their numbers.
func keyLines(data []byte) iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		for i, line := range strings.Split(string(text.Decode(data)), "\n") {
			// A byte-order mark is left within a file that was joined from several.
			line = strings.TrimSpace(strings.ReplaceAll(line, "\uFEFF", ""))
			if line != "" && line[0] != '#' && !yield(i+1, line) {
				return
			}
		}
	}
}

// ReadRecipients reads a file with a public key on each line.
func ReadRecipients(path string) (recipients []client.Recipient, err error) {
	data, err := settings.ReadFile(path, maxFileSize)
	if err != nil {
		return nil, fmt.Errorf("cannot read the recipients: %w", err)
	}
	for number, line := range keyLines(data) {
		recipient, err := client.ParseRecipient(line)
		if err != nil {
			return nil, fmt.Errorf("line %d of %s is no recipient: %w", number, path, err)
		}
		recipients = append(recipients, recipient)
	}
	if len(recipients) == 0 {
		return nil, fmt.Errorf("%s has no recipients; it needs a public key on each line", path)
	}
	return recipients, nil
}

// ReadIdentities reads an age identity file, an SSH private key, or whatever --wallet takes. It calls passphrase if
// the file is protected by one.
func ReadIdentities(ctx context.Context, path string, passphrase func() ([]byte, error)) ([]age.Identity, error) {
	// The file may be a pipe, and a signal must be able to end the wait for it.
	data, err := cli.Await(ctx, func() ([]byte, error) { return settings.ReadFile(path, maxFileSize) })
	if err != nil {
		return nil, fmt.Errorf("cannot read the identity: %w", err)
	}
	identities, err := parseIdentities(path, data, passphrase)
	if err != nil {
		return nil, fmt.Errorf("cannot use %s as an identity: %w", path, err)
	}
	return identities, nil
}

func parseIdentities(path string, data []byte, passphrase func() ([]byte, error)) ([]age.Identity, error) {
	decoded := bytes.TrimSpace(text.Decode(data))
	switch {
	case client.IsEncrypted(data):
		return unlockAge(bytes.NewReader(data), passphrase)
	case bytes.HasPrefix(decoded, []byte(armor.Header)):
		return unlockAge(armor.NewReader(bytes.NewReader(decoded)), passphrase)
	case bytes.Contains(bytes.ToUpper(decoded), []byte("AGE-SECRET-KEY-")):
		return parseAge(data)
	case bytes.Contains(decoded, []byte("AGE-PLUGIN-")):
		return nil, errors.New("it needs a plugin of age; read the blob as it is, and give that to `age -d`")
	}
	// An Ed25519 or RSA key in PEM may be a node's or SSH's, so it counts as both.
	var identities []age.Identity
	if file, err := datadir.ParseWalletFile(path, data); err == nil {
		if wallet, err := file.Wallet(); err == nil {
			identities = append(identities, client.IdentityOf(wallet))
		}
	}
	identity, err := parseSSH(decoded, passphrase)
	switch {
	case err == nil:
		return append(identities, identity), nil
	case identities != nil:
		return identities, nil
	case bytes.Contains(decoded, []byte("PRIVATE KEY-----")):
		return nil, err
	}
	for _, line := range keyLines(data) {
		if _, err := client.ParseRecipient(line); err == nil {
			return nil, errors.New("it has a public key, and decrypting needs the secret one")
		}
	}
	return nil, errors.New("expected what `walrus identity` or `age-keygen` prints, an SSH private key, a wallet or a node's key")
}

func parseAge(data []byte) (identities []age.Identity, err error) {
	for number, line := range keyLines(data) {
		parsed, err := age.ParseIdentities(strings.NewReader(strings.ToUpper(line)))
		if err != nil {
			return nil, fmt.Errorf("line %d is neither a whole AGE-SECRET-KEY-1… nor a comment; copy the key again, on a line of its own", number)
		}
		identities = append(identities, parsed...)
	}
	if len(identities) == 0 {
		return nil, errors.New("it has only comments and empty lines; the AGE-SECRET-KEY-1… needs a line of its own")
	}
	return identities, nil
}

// unlockAge reads an identity file that `age --passphrase` has encrypted.
func unlockAge(file io.Reader, passphrase func() ([]byte, error)) ([]age.Identity, error) {
	secret, err := passphrase()
	if err != nil {
		return nil, err
	}
	identity, err := age.NewScryptIdentity(string(secret))
	if err != nil {
		return nil, err
	}
	plain, err := age.Decrypt(file, identity)
	if errors.Is(err, age.ErrIncorrectIdentity) {
		return nil, errors.New("the passphrase is wrong, or the file is encrypted to a key instead")
	} else if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(plain)
	if err != nil {
		return nil, err
	}
	return parseAge(data)
}

func parseSSH(pem []byte, passphrase func() ([]byte, error)) (age.Identity, error) {
	key, err := ssh.ParseRawPrivateKey(pem)
	if errors.As(err, new(*ssh.PassphraseMissingError)) {
		var secret []byte
		if secret, err = passphrase(); err != nil {
			return nil, err
		}
		key, err = ssh.ParseRawPrivateKeyWithPassphrase(pem, secret)
	}
	if err != nil {
		return nil, fmt.Errorf("it is damaged, or the passphrase is wrong (%w)", err)
	}
	switch key := key.(type) {
	case *ed25519.PrivateKey:
		return agessh.NewEd25519Identity(*key)
	case ed25519.PrivateKey:
		return agessh.NewEd25519Identity(key)
	case *rsa.PrivateKey:
		return agessh.NewRSAIdentity(key)
	}
	return nil, errors.New("of SSH keys, age takes only Ed25519 and RSA")
}
