package sui

import "context"

// CoinType returns the Move type of the deployment's WAL, as PACKAGE::wal::WAL.
func (c *Chain) CoinType(ctx context.Context) (string, error) {
	wal, err := c.walType(ctx)
	if err != nil {
		return "", err
	}
	return wal.String(), nil
}
