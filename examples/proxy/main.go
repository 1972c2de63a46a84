// Proxy is a caching reverse proxy that keeps answering while its origin is down.
//
//	go run ./examples/proxy -origin http://127.0.0.1:8000 -stale-if-error 1h
//	curl -i http://127.0.0.1:8080/
//
// Without -origin it serves a small origin of its own. With -redis, several
// proxies share their entries and their invalidations.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/lastgood-go/lastgood/httpmw"
	"github.com/lastgood-go/lastgood/hybrid"
	"github.com/lastgood-go/lastgood/hybrid/redisstore"
)

const shutdownTime = 5 * time.Second

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout)
	if stop(); err != nil && !errors.Is(err, flag.ErrHelp) {
		log.Fatal(err)
	}
}

func run(ctx context.Context, args []string, out io.Writer) (err error) {
	flags := flag.NewFlagSet("proxy", flag.ContinueOnError)
	listen := flags.String("listen", "127.0.0.1:8080", "address to listen on")
	origin := flags.String("origin", "", "URL of the origin (default: a built-in one that tells the time)")
	staleIfError := flags.Duration("stale-if-error", 0, "how long a stale response stands in for a failure, unless the origin says")
	redisAddr := flags.String("redis", "", "host:port of a Redis to share the cache through (default: none)")
	if err := flags.Parse(args); err != nil {
		return err
	}
	if *origin == "" {
		demo := httptest.NewServer(http.HandlerFunc(tellTime))
		defer demo.Close()
		*origin = demo.URL
	}
	target, err := url.Parse(*origin)
	if err != nil || target.Host == "" || target.Scheme != "http" && target.Scheme != "https" {
		return errors.New("-origin must be a URL such as http://127.0.0.1:8000")
	}

	var options []hybrid.Option
	if *redisAddr != "" {
		client := redis.NewClient(&redis.Options{Addr: *redisAddr, ContextTimeoutEnabled: true})
		defer client.Close()
		store, err := redisstore.New(client)
		if err != nil {
			return err
		}
		options = append(options, hybrid.WithStore(store))
	}
	cache, err := hybrid.New(options...)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, briefly(cache.Close)) }()
	p, err := httpmw.Policy(cache, "proxy").StaleIfError(*staleIfError).Build()
	if err != nil {
		return err
	}

	// A proxy passes content codings on as they are.
	base := http.DefaultTransport.(*http.Transport).Clone()
	base.DisableCompression = true
	defer base.CloseIdleConnections()
	server := &http.Server{ReadHeaderTimeout: 10 * time.Second, Handler: &httputil.ReverseProxy{
		Rewrite:      func(r *httputil.ProxyRequest) { r.SetURL(target) },
		Transport:    httpmw.NewTransport(p, base),
		ErrorHandler: reportFailure,
	}}
	listener, err := net.Listen("tcp", *listen)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "listening on http://%s for %s\n", listener.Addr(), target.Redacted())
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener) }()
	select {
	case err := <-served:
		return err
	case <-ctx.Done():
		defer server.Close() // ends the streams that Shutdown gave up on
		return briefly(server.Shutdown)
	}
}

func briefly(stop func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), shutdownTime)
	defer cancel()
	return stop(ctx)
}

// reportFailure answers when the origin gave no response and no copy may stand in.
func reportFailure(w http.ResponseWriter, _ *http.Request, err error) {
	status := http.StatusBadGateway
	if errors.Is(err, context.DeadlineExceeded) {
		status = http.StatusGatewayTimeout
	}
	log.Printf("proxy: %v", err)
	http.Error(w, http.StatusText(status), status)
}

func tellTime(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Cache-Control", "max-age=10")
	fmt.Fprintln(w, time.Now().Format(time.RFC3339Nano))
}
