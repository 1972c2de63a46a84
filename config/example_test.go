package config_test

import (
	"context"
	"fmt"
	"log"

	"github.com/lastgood-go/lastgood/config"
)

func ExampleParse() {
	_, err := config.Parse([]byte(`{
  "defaults": { "timeout": 2 },
  "policies": {
    "licenses": { "fresh": "30m", "staleIfEror": "7d" }, // comments are fine
  }
}`))
	fmt.Println(err)
	// Output:
	// config:2:28: defaults.timeout: 2 has no unit; add one, as in "2ms", "2s" or "2m"
	// config:4:35: policies.licenses.staleIfEror: unknown key; did you mean "staleIfError"?
}

func ExampleConfig_Watch() {
	cfg, err := config.Load("lastgood.json")
	if err != nil {
		log.Fatal(err)
	}
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	go func() {
		err := cfg.Watch(ctx, func(err error) {
			if err != nil {
				log.Printf("keeping the last good settings: %v", err)
			}
		})
		if err != nil {
			log.Print(err)
		}
	}()
	// Build policies with cfg, and serve.
}

func ExampleConfig_Renames() {
	cfg, err := config.Load("testdata/appsettings.json")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(cfg.Renames())
	// Output: map[lastgood.store.get.duration:shop.cache.read] map[lastgood.hit:hit]
}
