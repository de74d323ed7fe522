package census_test

import (
	"fmt"
	"testing"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
	"github.com/walrusd/walrusd/node/internal/census"
	"github.com/walrusd/walrusd/node/internal/testkit"
	"github.com/walrusd/walrusd/protocols"
)

func TestACensusCountsWhatIsMissingAndAboutToExpire(t *testing.T) {
	c, members := testkit.New(t, 4)
	m, soon := members[0], c.Certify(t, "ends soon", 3)
	c.Certify(t, "lasts, and is missing", 50)
	m.Hold(t, soon)
	taker := census.New(m.Custodian, m.Follower.Fork)
	testkit.Go(t, taker.Run)
	chaintest.Eventually(t, func() error {
		got := taker.Recent()
		if got.Expiring != (protocols.ExpiringHealth{Blobs: 1, Bytes: 9, FirstEpoch: 3}) || got.Missing != codec.ShardRange(0, 4) {
			return fmt.Errorf("the census is %+v", got.Census)
		}
		return nil
	})
}
