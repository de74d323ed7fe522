package spill

import (
	"bytes"
	"io"
	"math/rand/v2"
	"testing"
)

func TestBytesArriveWholeWhenOthersHoldAllTheMemory(t *testing.T) {
	r, sent := NewReceiver(t.TempDir()), make([]byte, 2*receiveStep+1)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	if !r.memory.TryAcquire(receiveMemory) {
		t.Fatal("a new Receiver has no memory")
	}
	peer, whole := bytes.NewReader(sent), false
	readFull := func(p []byte) error {
		_, err := io.ReadFull(peer, p)
		return err
	}
	err := r.Receive(t.Context(), len(sent), readFull, func() {}, func(got []byte) error {
		whole = bytes.Equal(got, sent)
		return nil
	})
	if err != nil || !whole {
		t.Errorf("the bytes have not arrived whole: %v", err)
	}
}
