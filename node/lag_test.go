package node_test

import (
	"bytes"
	"context"
	"sync/atomic"
	"testing"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/protocols"
)

func TestAWriteWaitsForNodesThatTrailTheWriter(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 10)
	for i := range n.Len() {
		var puts atomic.Int32
		n.corrupt(hook(func(_ context.Context, _ protocols.Caller, operation string) error {
			if operation == "put" && puts.Add(1) <= 2 {
				return protocols.Refuse(protocols.NotRegistered, "not seen yet")
			}
			return nil
		}), i)
	}
	data := content(1, 10_000)
	result := must(n.client.Store(n.ctx, bytes.NewReader(data), int64(len(data)), client.StoreOptions{}))(t)
	if result.Outcome != client.Registered || result.Object.CertifiedEpoch == 0 {
		t.Fatalf("got %+v", result)
	}
}
