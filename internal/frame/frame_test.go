package frame

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/types/known/wrapperspb"
)

type pipe struct{ net.Conn }

func (p pipe) CloseWrite() error { return p.Close() }
func (p pipe) Reset() error      { return p.Close() }

func TestTheDeadlineIsRenewedOnProgressButNotByDribbling(t *testing.T) {
	for piece, want := range map[int]error{step: nil, 100: os.ErrDeadlineExceeded} {
		synctest.Test(t, func(t *testing.T) {
			near, far := net.Pipe()
			conn := New(t.Context(), pipe{near}, time.Minute)
			go func() {
				for err := error(nil); err == nil; _, err = far.Write(make([]byte, piece)) {
					time.Sleep(45 * time.Second)
				}
			}()
			if err := conn.ReadFull(make([]byte, 10*step)); !errors.Is(err, want) {
				t.Errorf("pieces of %d bytes gave %v, want %v", piece, err, want)
			}
			conn.Close()
			time.Sleep(time.Minute)
		})
	}
}

func TestCancellationEndsAReadWithItsCause(t *testing.T) {
	near, _ := net.Pipe()
	ctx, cancel := context.WithCancelCause(t.Context())
	cause := errors.New("enough")
	go cancel(cause)
	if err := New(ctx, pipe{near}, time.Hour).Receive(&wrapperspb.BytesValue{}, 10); !errors.Is(err, cause) {
		t.Fatalf("got %v", err)
	}
}

func FuzzReceive(f *testing.F) {
	f.Add([]byte{3, 10, 1, 'x'})
	f.Add([]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff})
	f.Add([]byte{0x80})
	f.Fuzz(func(t *testing.T, wire []byte) {
		const limit = 100
		near, far := net.Pipe()
		go func() {
			_, _ = far.Write(wire)
			_ = far.Close()
		}()
		conn := New(t.Context(), pipe{near}, time.Minute)
		defer conn.Close()
		var m wrapperspb.BytesValue
		err := conn.Receive(&m, limit)
		named := errors.As(err, new(*TooLargeError)) || errors.Is(err, ErrMalformed) || errors.Is(err, io.ErrUnexpectedEOF)
		if len(m.GetValue()) > limit || err != nil && !named && len(wire) > 0 {
			t.Fatalf("got %d bytes and %v", len(m.GetValue()), err)
		}
	})
}
