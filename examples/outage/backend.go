package main

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"time"
)

// A health is how the backend behaves.
type health string

const (
	healthy health = "healthy" // answers in 2 ms
	slow    health = "slow"    // answers in 400 ms
	dead    health = "dead"    // drops the connection
)

// A backend is an HTTP server of prices, on loopback.
type backend struct {
	*httptest.Server
	health atomic.Pointer[health]
}

func startBackend() *backend {
	b := new(backend)
	b.become(healthy)
	b.Server = httptest.NewServer(b)
	b.Client().Transport.(*http.Transport).MaxIdleConnsPerHost = 100
	return b
}

func (b *backend) become(h health) { b.health.Store(&h) }

func (b *backend) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	delay := 2 * time.Millisecond
	switch *b.health.Load() {
	case slow:
		delay = 400 * time.Millisecond
	case dead:
		panic(http.ErrAbortHandler) // net/http's way to close without an answer
	}
	select {
	case <-time.After(delay):
		_ = json.NewEncoder(w).Encode(100 + len(r.URL.Path)) // fails only if the client has gone
	case <-r.Context().Done():
	}
}

// price is the client's side: one HTTP request.
func (b *backend) price(ctx context.Context, item string) (cents int, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, b.URL+"/"+item, nil)
	if err != nil {
		return 0, err
	}
	response, err := b.Client().Do(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	err = json.NewDecoder(response.Body).Decode(&cents)
	return cents, err
}
