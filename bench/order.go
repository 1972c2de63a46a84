package main

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lastgood-go/lastgood/bench/internal/orderpb"
)

// An order is orderpb.Order as a program that stores JSON would declare it.
type order struct {
	ID         string    `json:"id"`
	Number     int64     `json:"number"`
	Status     string    `json:"status"`
	CreatedAt  time.Time `json:"createdAt"`
	CustomerID string    `json:"customerId"`
	Email      string    `json:"email"`
	Shipping   address   `json:"shipping"`
	Billing    address   `json:"billing"`
	Currency   string    `json:"currency"`
	TotalCents int64     `json:"totalCents"`
	Items      []item    `json:"items"`
	Events     []event   `json:"events"`
}

type address struct {
	Name      string  `json:"name"`
	Street    string  `json:"street"`
	City      string  `json:"city"`
	Postcode  string  `json:"postcode"`
	Country   string  `json:"country"`
	Latitude  float64 `json:"latitude"`
	Longitude float64 `json:"longitude"`
}

type item struct {
	ProductID   string  `json:"productId"`
	SKU         string  `json:"sku"`
	Title       string  `json:"title"`
	ImageURL    string  `json:"imageUrl"`
	Quantity    int32   `json:"quantity"`
	UnitCents   int64   `json:"unitCents"`
	TaxRate     float64 `json:"taxRate"`
	WeightGrams int32   `json:"weightGrams"`
	GiftWrap    bool    `json:"giftWrap,omitempty"`
}

type event struct {
	Status string    `json:"status"`
	At     time.Time `json:"at"`
	Note   string    `json:"note,omitempty"`
}

const vocabulary = `steel bamboo cotton ceramic walnut copper linen granite wireless folding insulated
compact adjustable waterproof rechargeable vintage kettle lamp backpack blanket charger skillet tripod
notebook speaker cushion grinder helmet jacket keyboard ladder mirror organiser planter router sandals
teapot umbrella wallet black ivory crimson teal amber navy olive small medium large twin classic deluxe
travel kitchen garden office outdoor studio winter summer handle cover stand strap filter cable drawer
north harbour market station bridge meadow orchard castle river valley depot courier parcel signed`

// newOrder makes about 4 KB of JSON. Its ids, numbers and words are random, so little
// repeats in it but the start of each URL.
func newOrder(i int) *order {
	random, words := rand.New(rand.NewPCG(uint64(i), 5)), strings.Fields(vocabulary)
	text := func(n int) string {
		picked := make([]string, n)
		for w := range picked {
			picked[w] = words[random.IntN(len(words))]
		}
		return strings.Join(picked, " ")
	}
	uuid := func() string {
		return fmt.Sprintf("%08x-%04x-4%03x-a%03x-%012x", random.Uint32(), random.IntN(1<<16), random.IntN(1<<12), random.IntN(1<<12), random.Int64N(1<<48))
	}
	place := func() address {
		return address{text(2), fmt.Sprint(1+random.IntN(200), " ", text(2)), text(1), fmt.Sprint(10000 + random.IntN(90000)), "DE",
			float64(47e6+random.IntN(8e6)) / 1e6, float64(6e6+random.IntN(9e6)) / 1e6}
	}
	at := time.UnixMilli(1.75e12 + random.Int64N(1e10)).UTC()
	o := &order{ID: uuid(), Number: int64(firstOrder + i), Status: "delivered", CreatedAt: at, CustomerID: uuid(),
		Email: text(1) + "." + text(1) + "@example.com", Shipping: place(), Billing: place(), Currency: "EUR"}
	for range 13 {
		it := item{uuid(), fmt.Sprintf("%08X", random.Uint32()), text(5), fmt.Sprintf("https://img.example.com/p/%016x.jpg", random.Uint64()),
			1 + random.Int32N(3), 199 + random.Int64N(20000), []float64{0.07, 0.19}[random.IntN(2)], 20 + random.Int32N(4000), random.IntN(8) == 0}
		o.Items, o.TotalCents = append(o.Items, it), o.TotalCents+int64(it.Quantity)*it.UnitCents
	}
	for _, status := range []string{"placed", "paid", "packed", "shipped", "delivered"} {
		o.Events = append(o.Events, event{status, at, text(random.IntN(12))})
		at = at.Add(time.Duration(random.Int64N(1e8)) * time.Millisecond)
	}
	return o
}

const firstOrder = 40_000_000

func (o *order) message() *orderpb.Order {
	status := func(name string) orderpb.Status {
		return orderpb.Status(orderpb.Status_value["STATUS_"+strings.ToUpper(name)])
	}
	place := func(a address) *orderpb.Address {
		return &orderpb.Address{Name: a.Name, Street: a.Street, City: a.City, Postcode: a.Postcode, Country: a.Country, Latitude: a.Latitude, Longitude: a.Longitude}
	}
	m := &orderpb.Order{Id: o.ID, Number: o.Number, Status: status(o.Status), CreatedAt: timestamppb.New(o.CreatedAt), CustomerId: o.CustomerID,
		Email: o.Email, Shipping: place(o.Shipping), Billing: place(o.Billing), Currency: o.Currency, TotalCents: o.TotalCents}
	for _, it := range o.Items {
		m.Items = append(m.Items, &orderpb.Item{ProductId: it.ProductID, Sku: it.SKU, Title: it.Title, ImageUrl: it.ImageURL,
			Quantity: it.Quantity, UnitCents: it.UnitCents, TaxRate: it.TaxRate, WeightGrams: it.WeightGrams, GiftWrap: it.GiftWrap})
	}
	for _, e := range o.Events {
		m.Events = append(m.Events, &orderpb.Event{Status: status(e.Status), At: timestamppb.New(e.At), Note: e.Note})
	}
	return m
}

// isOrder is the counterpart of is.
func isOrder(i int, number int64, err error) error {
	if err == nil && number != int64(firstOrder+i) {
		return errWrongValue
	}
	return err
}
