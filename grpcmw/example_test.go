package grpcmw_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/lastgood-go/lastgood/grpcmw"
	"github.com/lastgood-go/lastgood/hybrid"
)

func Example() {
	ctx := context.Background()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	server := grpc.NewServer()
	grpc_health_v1.RegisterHealthServer(server, health.NewServer())
	go func() { _ = server.Serve(listener) }()

	cache, err := hybrid.New()
	if err != nil {
		log.Fatal(err)
	}
	p := grpcmw.Policy(cache, "health").Fresh(0).StaleIfError(time.Hour).MustBuild()
	conn, err := grpc.NewClient(listener.Addr().String(),
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithUnaryInterceptor(grpcmw.UnaryClientInterceptor(grpcmw.Method("/grpc.health.v1.Health/Check", p))))
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close(ctx)
	defer conn.Close()

	check := func() {
		var how grpcmw.Result
		reply, err := grpc_health_v1.NewHealthClient(conn).Check(ctx, &grpc_health_v1.HealthCheckRequest{}, grpcmw.Report(&how))
		fmt.Println(reply.GetStatus(), err, how.Outcome, status.Code(how.Cause))
	}
	check()
	server.Stop()
	check()
	// Output:
	// SERVING <nil> loaded OK
	// SERVING <nil> fallback Unavailable
}

func ExampleNew() {
	cache, err := hybrid.New()
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close(context.Background())

	_, err = grpcmw.New(grpcmw.Method("shop.Catalog.Get", grpcmw.Policy(cache, "catalog").MustBuild()))
	fmt.Println(err)
	// Output: grpcmw: Method("shop.Catalog.Get"): a method name has the form "/package.Service/Method"
}
