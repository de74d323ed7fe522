package chain

import "github.com/walrusd/walrusd/codec"

// Pooled blobs share the end epoch of their storage pool. Their deletion is a
// BlobDeleted. Only Sui has them.

// PoolEnds sets the end epoch of a storage pool, new or extended.
type PoolEnds struct {
	Pool ObjectID
	End  Epoch
}

// PooledBlobRegistered is BlobRegistered for a blob in a storage pool.
type PooledBlobRegistered struct {
	BlobID    codec.BlobID
	Object    ObjectID
	Pool      ObjectID
	Size      int64
	Deletable bool
}

// PooledBlobCertified is BlobCertified for a blob in a storage pool.
type PooledBlobCertified struct {
	BlobID codec.BlobID
	Object ObjectID
}

func (PoolEnds) isEvent()             {}
func (PooledBlobRegistered) isEvent() {}
func (PooledBlobCertified) isEvent()  {}
