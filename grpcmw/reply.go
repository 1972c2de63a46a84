package grpcmw

import (
	"maps"

	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/protobuf/proto"
)

// A Reply is what a policy stores for a call: the message or a NotFound, with the
// header and trailer. Its methods are for a builder's FallbackOnResult and Aging.
// It cannot be changed, and is safe for concurrent use.
type Reply struct {
	exchange
	message  []byte // in the wire format
	notFound error
}

// An exchange is what came with a reply or a failure.
type exchange struct {
	header, trailer metadata.MD
	peer            *peer.Peer // not stored
}

// forOthers returns what callers that did not make the call may see: as much as is stored.
func (e *exchange) forOthers() *exchange {
	public := func(md metadata.MD) metadata.MD {
		md = maps.Clone(md)
		maps.DeleteFunc(md, func(key string, _ []string) bool { return isCredential(key) })
		return md
	}
	return &exchange{header: public(e.header), trailer: public(e.trailer)}
}

// Unmarshal replaces the contents of message with the reply's. If the server
// answered NotFound, it returns that error.
func (r Reply) Unmarshal(message proto.Message) error {
	if r.notFound != nil {
		return r.notFound
	}
	return r.fill(message)
}

// Header returns a copy of the header.
func (r Reply) Header() metadata.MD { return r.header.Copy() }

// Trailer returns a copy of the trailer.
func (r Reply) Trailer() metadata.MD { return r.trailer.Copy() }

// fill leaves message alone for a NotFound, as gRPC does for a failed call.
func (r Reply) fill(message proto.Message) error {
	if r.notFound != nil {
		return nil
	}
	return proto.Unmarshal(r.message, message)
}
