package manifest

import (
	"bytes"
	"errors"
	"os"
	"reflect"
	"testing"
)

func encryptedSample() *Manifest {
	m := sample()
	m.Recipients = []string{"age1k2ef9evrpkrf9kzmwnh20a7r68gnrvhdps0cfd6cjtne344xvsmsc9s5yq", "ssh-ed25519 AAAA"}
	return m
}

func TestEncryptedVersion1IsPinned(t *testing.T) {
	pinned, err := os.ReadFile("testdata/v1/encrypted-manifest")
	if err != nil {
		t.Fatal(err)
	}
	if !bytes.Equal(encryptedSample().Encode(), pinned) {
		t.Error("the encoding has changed")
	}
	if m, err := Parse(append(pinned, make([]byte, MaxEncryptedPadding)...)); err != nil || !reflect.DeepEqual(m, encryptedSample()) {
		t.Errorf("it reads as %+v (%v)", m, err)
	}
}

func TestRecipientsAreDistinctAndInOrder(t *testing.T) {
	for _, recipients := range [][]string{{""}, {"a", "a"}, {"b", "a"}} {
		m := sample()
		m.Recipients = recipients
		if _, err := Parse(m.Encode()); !errors.Is(err, ErrNotManifest) {
			t.Errorf("%q gives %v", recipients, err)
		}
	}
}
