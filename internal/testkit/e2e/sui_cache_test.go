//go:build interop

package e2e

import (
	"errors"
	"fmt"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
)

func TestSuiCacheEndsWithItsBlobs(t *testing.T) {
	w := newSuiNetwork(t)
	w.found(1, append(w.flags(w.Endpoint), "--cache-size", "64MiB"))
	n := w.nodes[0]
	deleted, expiring := got(n.Store(rig.NewBlob(50_000))), got(n.StoreWith(rig.NewBlob(50_001), "epochs=1"))
	rig.Eventually(t, func() error {
		if check(t, n, deleted, expiring); n.Metric("walrus_gateway_cache_hits_total") < 2 {
			return errors.New("the cache has had no hits")
		}
		return nil
	})
	n.CLI().Must("delete", "--yes", deleted.ID)
	w.awaitBlobs(1)
	w.says(fmt.Sprint(n.Check(deleted)), "BLOB_NOT_FOUND")
	check(t, n, expiring)
	w.advance(2)
	w.awaitBlobs(0)
	w.says(fmt.Sprint(n.Check(expiring)), "BLOB_NOT_FOUND")
}
