package rpc

import (
	"context"
	"fmt"
	"slices"

	"google.golang.org/grpc/codes"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/pb"
	"github.com/walrusd/walrusd/chain/sui/internal/ptb"
)

const (
	objectsPerBatch = 100
	objectsPerPage  = 1000
	// maxPages bounds a listing at a million objects.
	maxPages = 1000
)

var objectMask = pb.Fields("object_id", "version", "digest", "owner", "object_type", "contents", "previous_transaction")

// Object is one version of an object.
type Object struct {
	ptb.ObjectRef
	Type     string
	Contents []byte
	// Owner is zero unless an address owns the object, and SharedSince unless it is shared.
	Owner       chain.Address
	SharedSince uint64
	// Previous is the digest of the transaction that made this version.
	Previous string
}

func (s *Session) object(o *pb.Object) (*Object, error) {
	out := &Object{Type: o.GetObjectType(), Contents: o.GetContents().GetValue(), Previous: o.GetPreviousTransaction()}
	out.Version = o.GetVersion()
	if out.ID.UnmarshalText([]byte(o.GetObjectId())) != nil || out.Digest.UnmarshalText([]byte(o.GetDigest())) != nil {
		return nil, s.Broken("an object without an ID or a digest")
	}
	out.Owner = OwnerOf(o.GetOwner())
	if o.GetOwner().GetKind() == pb.Owner_SHARED {
		out.SharedSince = o.GetOwner().GetVersion()
	}
	return out, nil
}

// OwnerOf returns the address that owns an object, or zero.
func OwnerOf(o *pb.Owner) chain.Address {
	if o.GetKind() != pb.Owner_ADDRESS {
		return chain.Address{}
	}
	id, _ := chain.ParseObjectID(o.GetAddress())
	return chain.Address(id)
}

// Objects returns the newest versions of objects, with nil for each that does not exist.
func (s *Session) Objects(ctx context.Context, ids ...chain.ObjectID) ([]*Object, error) {
	refs := make([]ptb.ObjectRef, len(ids))
	for i, id := range ids {
		refs[i].ID = id
	}
	return s.Versions(ctx, refs)
}

// Versions is Objects for the given versions. Version 0 is the newest.
func (s *Session) Versions(ctx context.Context, refs []ptb.ObjectRef) ([]*Object, error) {
	objects := make([]*Object, 0, len(refs))
	for batch := range slices.Chunk(refs, objectsPerBatch) {
		request, reply := &pb.BatchGetObjectsRequest{ReadMask: objectMask}, new(pb.BatchGetObjectsResponse)
		for _, ref := range batch {
			item := &pb.BatchGetObjectsRequest_Item{ObjectId: ref.ID.String()}
			if ref.Version != 0 {
				item.Version = &ref.Version
			}
			request.Requests = append(request.Requests, item)
		}
		if err := s.Read(ctx, batchGetObjects, request, reply); err != nil {
			return nil, err
		}
		if len(reply.GetObjects()) != len(batch) {
			return nil, s.Broken(fmt.Sprintf("%d objects for %d", len(reply.GetObjects()), len(batch)))
		}
		for i, result := range reply.GetObjects() {
			if failure := result.GetError(); failure.GetCode() == int32(codes.NotFound) {
				objects = append(objects, nil)
				continue
			} else if failure != nil {
				return nil, s.fault(down, "cannot read object %s (%.200s)", batch[i].ID, failure.GetMessage())
			}
			o, err := s.object(result.GetObject())
			if err != nil {
				return nil, err
			}
			if o.ID != batch[i].ID {
				return nil, s.Broken("another object than was asked for")
			}
			objects = append(objects, o)
		}
	}
	return objects, nil
}

// Owned passes an address's objects of one type to visit, a page at a time, for
// as long as it asks for more. It leaves out those with a consensus-address owner, which anyone can send:
// Sui lists them too, but refuses a transaction that has one as an owned input or as gas.
func (s *Session) Owned(ctx context.Context, owner chain.Address, typ string, visit func([]*Object) (more bool, err error)) error {
	var after []byte
	for range maxPages {
		page, next, err := s.OwnedPage(ctx, owner, typ, after)
		if err != nil {
			return err
		}
		if more, err := visit(page); err != nil || !more || len(next) == 0 {
			return err
		}
		after = next
	}
	return fmt.Errorf("%s owns more than %d pages of %s; spread them over several wallets", owner, maxPages, typ)
}

// OwnedPage returns one page of Owned, and the token of the next if there is one.
func (s *Session) OwnedPage(ctx context.Context, owner chain.Address, typ string, after []byte) (page []*Object, next []byte, err error) {
	request := &pb.ListOwnedObjectsRequest{Owner: owner.String(), ObjectType: typ, PageSize: objectsPerPage, PageToken: after, ReadMask: objectMask}
	reply := new(pb.ListOwnedObjectsResponse)
	if err := s.Read(ctx, listOwnedObjects, request, reply); err != nil {
		return nil, nil, err
	}
	page = make([]*Object, len(reply.GetObjects()))
	for i, o := range reply.GetObjects() {
		if page[i], err = s.object(o); err != nil {
			return nil, nil, err
		}
	}
	return slices.DeleteFunc(page, func(o *Object) bool { return o.Owner != owner }), reply.GetNextPageToken(), nil
}
