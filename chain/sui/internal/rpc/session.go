package rpc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain/sui/internal/pb"
)

// Method is a unary method of Sui's API.
type Method string

// The methods in use.
const (
	getServiceInfo   Method = "LedgerService/GetServiceInfo"
	GetEpoch         Method = "LedgerService/GetEpoch"
	GetTransaction   Method = "LedgerService/GetTransaction"
	batchGetObjects  Method = "LedgerService/BatchGetObjects"
	listOwnedObjects Method = "StateService/ListOwnedObjects"
	GetBalance       Method = "StateService/GetBalance"
	GetPackage       Method = "MovePackageService/GetPackage"
	GetFunction      Method = "MovePackageService/GetFunction"
	Simulate         Method = "TransactionExecutionService/SimulateTransaction"
	Execute          Method = "TransactionExecutionService/ExecuteTransaction"

	listEvents = "LedgerService/ListEvents"
	prefix     = "/sui.rpc.v2."
)

// Session makes requests to one endpoint, for one run of the work given to Do.
type Session struct {
	client   *Client
	endpoint *endpoint
	need     Need
	// Height is the endpoint's newest checkpoint, and lowest its oldest, by its last reply. Each is 0 if not given.
	Height uint64
	lowest uint64
}

// Refusal is an error in the request itself, which any other endpoint would return too.
type Refusal struct {
	Code    codes.Code
	Message string
}

func (r *Refusal) Error() string { return "Sui refused the request: " + r.Message }

// Refused reports whether err is a Refusal with that code.
func Refused(err error, code codes.Code) bool {
	r, ok := errors.AsType[*Refusal](err)
	return ok && r.Code == code
}

func (s *Session) fault(kind faultKind, format string, args ...any) *Fault {
	return &Fault{kind, "endpoint " + s.endpoint.name + " " + fmt.Sprintf(format, args...)}
}

// Behind returns the fault of an endpoint that does not have something yet.
func (s *Session) Behind(what string) error { return s.fault(behind, "does not have %s yet", what) }

// Broken returns the fault of an endpoint whose reply makes no sense.
func (s *Session) Broken(what string) error { return s.fault(unfit, "sent %s", what) }

// Pruned returns the fault of an endpoint that no longer has something.
func (s *Session) Pruned(what string) error { return s.fault(pruned, "has pruned %s", what) }

// Idle records that the endpoint has nothing after a checkpoint. Sui makes several checkpoints each second,
// so Idle returns a fault once that has been so for half of Options.Timeout.
func (s *Session) Idle(checkpoint uint64) error {
	if d := s.endpoint.stuckFor(s.need.Lane, checkpoint); d > s.client.timeout/2 {
		return s.fault(unfit, "has stood at checkpoint %d for %v", checkpoint, d.Round(time.Second))
	}
	return nil
}

// request waits for the rate limit, runs send, and judges its error and headers.
func (s *Session) request(ctx context.Context, send func(context.Context) (metadata.MD, error)) error {
	if err := s.endpoint.awaitTurn(ctx, s.need.Lane); err != nil {
		return err
	}
	// Do not pass the caller's deadline on to the server. If it expired there a moment earlier than here, the
	// endpoint would be blamed as slow.
	bounded, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.client.timeout)
	defer cancel()
	defer context.AfterFunc(ctx, cancel)()
	headers, err := send(metadata.NewOutgoingContext(bounded, s.client.headers))
	if err != nil && ctx.Err() != nil {
		return fmt.Errorf("wait for endpoint %s: %w", s.endpoint.name, context.Cause(ctx))
	}
	if fault := s.checkHeaders(headers); fault != nil {
		return fault
	}
	return s.classify(err)
}

func (s *Session) checkHeaders(headers metadata.MD) error {
	first := func(name string) string {
		if values := headers.Get(name); len(values) > 0 {
			return values[0]
		}
		return ""
	}
	if id := first("x-sui-chain-id"); id != "" && s.client.identified() && !matchesChain(id, s.client.Genesis) {
		return s.wrongChain(id, s.client.Genesis.String())
	}
	s.Height, _ = strconv.ParseUint(first("x-sui-checkpoint-height"), 10, 64)
	s.lowest, _ = strconv.ParseUint(first("x-sui-lowest-available-checkpoint"), 10, 64)
	if s.Height != 0 && s.Height < s.need.Height {
		return s.fault(behind, "is at checkpoint %d, and %d is needed", s.Height, s.need.Height)
	}
	return nil
}

func (s *Session) classify(err error) error {
	st, fromGRPC := status.FromError(err)
	if err == nil || !fromGRPC {
		return err
	}
	switch st.Code() {
	case codes.NotFound, codes.InvalidArgument, codes.FailedPrecondition, codes.OutOfRange:
		return &Refusal{st.Code(), st.Message()}
	case codes.Unauthenticated, codes.PermissionDenied:
		return s.fault(unfit, "refuses access; check the authentication headers (%.200s)", st.Message())
	case codes.Unimplemented:
		return s.fault(unfit, "lacks a needed call; use a current full node with gRPC indexing on (%.200s)", st.Message())
	case codes.ResourceExhausted:
		return s.fault(down, "is limiting requests; lower the rate limit or add an endpoint (%.200s)", st.Message())
	}
	return s.fault(down, "failed (%v: %.300s)", st.Code(), st.Message())
}

// Call makes a unary request. Its error is a Fault, a Refusal or the context's.
func (s *Session) Call(ctx context.Context, method Method, request, reply proto.Message) error {
	return s.request(ctx, func(ctx context.Context) (metadata.MD, error) {
		var headers, trailers metadata.MD
		err := s.endpoint.conn.Invoke(ctx, prefix+string(method), request, reply, grpc.Header(&headers), grpc.Trailer(&trailers))
		return metadata.Join(headers, trailers), err // an error's headers come as trailers
	})
}

// Read is Call for a request that no working endpoint refuses. It turns a Refusal into a Fault of this endpoint.
func (s *Session) Read(ctx context.Context, method Method, request, reply proto.Message) error {
	err := s.Call(ctx, method, request, reply)
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		return s.fault(unfit, "refuses %s (%.200s)", method, refusal.Message)
	}
	return err
}

// Call is Do with a single request.
func (c *Client) Call(ctx context.Context, need Need, method Method, request, reply proto.Message) error {
	return c.Do(ctx, need, func(ctx context.Context, s *Session) error { return s.Call(ctx, method, request, reply) })
}

// ListEvents returns the frames of one request, of which the last has End. A
// stream that broke gives the frames that arrived, and the error.
func (s *Session) ListEvents(ctx context.Context, request *pb.ListEventsRequest) ([]*pb.ListEventsResponse, error) {
	var frames []*pb.ListEventsResponse
	err := s.request(ctx, func(ctx context.Context) (headers metadata.MD, err error) {
		stream, err := s.endpoint.conn.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true}, prefix+listEvents)
		if err != nil {
			return nil, err
		}
		if err := stream.SendMsg(request); err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
		headers, _ = stream.Header() // its error comes again from RecvMsg
		if err := s.checkHeaders(headers); err != nil {
			return headers, err
		}
		frames, err = s.receive(stream, int(request.GetOptions().GetLimit()))
		return headers, err
	})

	start := request.GetStartCheckpoint()
	if start < s.lowest { // a list that starts before the oldest checkpoint may have a gap
		return nil, s.Pruned(fmt.Sprint("checkpoint ", start))
	}
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		return nil, s.explain(ctx, refusal, start)
	}
	return frames, err
}

// explain finds out why ListEvents was refused: its start may have been pruned, or may not be indexed yet.
func (s *Session) explain(ctx context.Context, refusal *Refusal, start uint64) error {
	// The index of events is pruned separately, and trails the endpoint's newest checkpoint by less than this.
	const indexLag = 1000
	info, err := s.info(ctx)
	switch what := fmt.Sprint("checkpoint ", start); {
	case err != nil:
		return err
	case start < info.GetLowestAvailableCheckpoint():
		return s.Pruned(what)
	case start+indexLag > info.GetCheckpointHeight():
		return s.Behind(fmt.Sprintf("%s (%.200s)", what, refusal.Message))
	case refusal.Code == codes.OutOfRange:
		return s.Pruned(what)
	}
	return s.fault(unfit, "refuses to list events (%.200s)", refusal.Message)
}

func (s *Session) receive(stream grpc.ClientStream, limit int) ([]*pb.ListEventsResponse, error) {
	var frames []*pb.ListEventsResponse
	for len(frames) < 8*limit { // frames without an event only tell of progress
		frame := new(pb.ListEventsResponse)
		if err := stream.RecvMsg(frame); errors.Is(err, io.EOF) {
			return frames, s.fault(down, "dropped the event stream")
		} else if err != nil {
			return frames, err
		}
		if frames = append(frames, frame); frame.GetEnd() != nil {
			_ = stream.RecvMsg(new(pb.ListEventsResponse)) // lets the stream end without a reset
			return frames, nil
		}
	}
	return frames, s.Broken("an endless event stream")
}
