// Grpc runs a gRPC server and a client on loopback, and shows the client answering
// from its cache, after a write, and while the server is down.
//
// The service is the health service that comes with gRPC, with one method added
// by hand, so that there is no code to generate.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	pb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/lastgood-go/lastgood/grpcmw"
	"github.com/lastgood-go/lastgood/hybrid"
)

const (
	checkMethod = pb.Health_Check_FullMethodName
	startMethod = "/example.Admin/Start"
)

func main() {
	if err := run(context.Background(), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, out io.Writer) (err error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	server := newServer()
	go func() { _ = server.Serve(listener) }() // until Stop
	defer server.Stop()

	cache, err := hybrid.New()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cache.Close(ctx)) }()
	conn, err := dial(listener.Addr().String(), cache)
	if err != nil {
		return err
	}
	defer conn.Close()

	client := pb.NewHealthClient(conn)
	check := func(step, service string, options ...grpc.CallOption) {
		var how grpcmw.Result
		reply, err := client.Check(ctx, &pb.HealthCheckRequest{Service: service}, append(options, grpcmw.Report(&how))...)
		answer := reply.GetStatus().String()
		if err != nil {
			answer = status.Code(err).String()
		}
		fmt.Fprintf(out, "%-18s %-11s %s from %s", step, answer, how.Outcome, how.Source)
		if how.Stale {
			fmt.Fprintf(out, ", stale because of %s", status.Code(how.Cause))
		}
		fmt.Fprintln(out)
	}

	check("unknown service", "shop")
	check("asked again", "shop")
	if err := conn.Invoke(ctx, startMethod, &pb.HealthCheckRequest{Service: "shop"}, &emptypb.Empty{}); err != nil {
		return err
	}
	check("after a write", "shop")
	check("asked again", "shop")
	server.Stop()
	check("server is down", "shop", grpcmw.ForceRefresh())
	check("never asked before", "billing")
	return nil
}

// dial is all that a client needs of lastgood.
func dial(target string, cache *hybrid.Cache) (*grpc.ClientConn, error) {
	p, err := grpcmw.Policy(cache, "health").
		Fresh(time.Minute).
		StaleIfError(time.Hour).
		NotFoundLifetime(time.Minute).
		Timeout(10 * time.Second).
		Build()
	if err != nil {
		return nil, err
	}
	serviceTag := func(request *pb.HealthCheckRequest, _ any) []string {
		return []string{"service:" + request.GetService()}
	}
	return grpc.NewClient(target,
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithUnaryInterceptor(grpcmw.UnaryClientInterceptor(
			grpcmw.Method(checkMethod, p),
			grpcmw.Tags(checkMethod, serviceTag),
			grpcmw.Invalidates(startMethod, cache, serviceTag),
		)))
}

func newServer() *grpc.Server {
	server, services := grpc.NewServer(), health.NewServer()
	pb.RegisterHealthServer(server, services)
	server.RegisterService(&grpc.ServiceDesc{ServiceName: "example.Admin", Methods: []grpc.MethodDesc{{
		MethodName: "Start",
		Handler: func(_ any, _ context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
			var request pb.HealthCheckRequest
			if err := decode(&request); err != nil {
				return nil, err
			}
			services.SetServingStatus(request.GetService(), pb.HealthCheckResponse_SERVING)
			return &emptypb.Empty{}, nil
		},
	}}}, nil)
	return server
}
