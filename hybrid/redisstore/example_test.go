package redisstore_test

import (
	"fmt"

	"github.com/redis/go-redis/v9"

	"github.com/lastgood-go/lastgood/hybrid/redisstore"
)

func ExampleNew() {
	client := redis.NewClient(&redis.Options{Addr: "localhost:6379", ContextTimeoutEnabled: true})
	defer client.Close()

	// New does not dial, so a service can start while Redis is down. Pass the
	// store to hybrid.WithStore.
	_, err := redisstore.New(client)
	fmt.Println(err)
	// Output: <nil>
}
