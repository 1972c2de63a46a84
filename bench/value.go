package main

import (
	"context"
	"errors"
	"strconv"
	"strings"
)

const (
	keyCount     = 8192
	variantCount = 4
)

// A product is the value of most rows: about 460 bytes of JSON.
type product struct {
	ID       int       `json:"id"`
	Name     string    `json:"name"`
	Brand    string    `json:"brand"`
	Rating   float64   `json:"rating"`
	Listed   bool      `json:"listed"`
	Variants []variant `json:"variants"`
}

type variant struct {
	SKU    string `json:"sku"`
	Label  string `json:"label"`
	Cents  int64  `json:"cents"`
	Stock  int    `json:"stock"`
	Active bool   `json:"active"`
}

func newProduct(i int) *product { return productWith(i, variantCount) }

// productWith shares no string between values, as a backend's answers would not.
func productWith(i, variants int) *product {
	id := strconv.Itoa(1_000_000 + i)
	p := &product{ID: i, Name: "Trail running shoe, model " + id, Brand: "Maker " + id[4:], Rating: 4.25, Listed: true, Variants: make([]variant, variants)}
	for v := range p.Variants {
		size := strconv.Itoa(38 + v)
		p.Variants[v] = variant{SKU: "SKU-" + id + "-" + size, Label: "Slate, EU " + size, Cents: int64(8999 + 250*v), Stock: 10 + (i+v)%90, Active: true}
	}
	return p
}

func keyOf(i int) string { return "product:" + strconv.Itoa(1_000_000+i) }

func keysUpTo(n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = keyOf(i)
	}
	return keys
}

// apart is the key to store a value under. A service looks values up by strings that
// it has just made; with the very same string, a map would skip comparing the bytes.
func apart(key string) string { return strings.Clone(key) }

var (
	errWrongValue = errors.New("the answer is not the key's value")
	errMiss       = errors.New("a call that should hit ran its loader")
)

// is consumes an answer, the same way for every side.
func is(i int, p *product, err error) error {
	if err == nil && (p == nil || p.ID != i) {
		return errWrongValue
	}
	return err
}

// noLoad is the loader of every call that must hit.
func noLoad[T any](context.Context) (none T, err error) { return none, errMiss }
