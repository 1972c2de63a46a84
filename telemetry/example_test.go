package telemetry_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/lastgood-go/lastgood/builder"
	"github.com/lastgood-go/lastgood/hybrid"
	"github.com/lastgood-go/lastgood/telemetry"
)

func ExampleInstrument() {
	ctx := context.Background()
	cache, err := hybrid.New()
	if err != nil {
		log.Fatal(err)
	}
	reader := metric.NewManualReader() // a service would use an exporter's
	stop, err := telemetry.Instrument(cache, telemetry.WithMeterProvider(metric.NewMeterProvider(metric.WithReader(reader))))
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = errors.Join(cache.Close(ctx), stop()) }()

	prices := builder.New[int](cache, "prices").MustBuild()
	for range 3 {
		_, _ = prices.Execute(ctx, "coffee", func(context.Context) (int, error) { return 42, nil })
	}

	var data metricdata.ResourceMetrics
	_ = reader.Collect(ctx, &data)
	for _, m := range data.ScopeMetrics[0].Metrics {
		if m.Name == "lastgood.calls" {
			for _, point := range m.Data.(metricdata.Sum[int64]).DataPoints {
				outcome, _ := point.Attributes.Value("lastgood.outcome")
				fmt.Println(outcome.AsString(), point.Value)
			}
		}
	}
	// Unordered output:
	// loaded 1
	// hit 2
}
