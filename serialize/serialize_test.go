package serialize_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"math/big"
	"net"
	"net/netip"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lastgood-go/lastgood/serialize"
	"go.uber.org/goleak"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func mustDefault[T any](t testing.TB, factories ...serialize.Factory) serialize.Codec[T] {
	t.Helper()
	codec, err := serialize.Default[T](factories...)
	if err != nil {
		t.Fatal(err)
	}
	return codec
}

func roundTrip[T any](t *testing.T, name string, values ...T) {
	t.Helper()
	codec := mustDefault[T](t)
	if codec.Name() != name {
		t.Errorf("Name() = %q, want %q", codec.Name(), name)
	}
	for _, want := range values {
		out, err := codec.Append([]byte("head\n"), want)
		data, kept := bytes.CutPrefix(out, []byte("head\n"))
		if err != nil || !kept {
			t.Fatalf("Append(%#v) = %q, %v", want, out, err)
		}
		got, err := codec.Decode(data)
		clear(data) // A value that aliased data would change.
		equal := reflect.DeepEqual(got, want)
		if name == "protobuf" {
			equal = proto.Equal(any(got).(proto.Message), any(want).(proto.Message)) // Nil differs from empty.
		}
		if err != nil || !equal {
			t.Errorf("got %#v, %v; want %#v", got, err, want)
		}
	}
}

type tree struct {
	Name     string
	Children []*tree
}

func TestRoundTrip(t *testing.T) {
	type id string
	type blob []byte
	type account struct{ Balance big.Int }
	type annotated struct {
		*wrapperspb.StringValue
		Note string
	}
	roundTrip(t, "string", "", "plain", "\xff\x00")
	roundTrip[id](t, "string", "", "x")
	roundTrip[[]byte](t, "bytes", nil, []byte{}, []byte{0}, []byte{1, 255})
	roundTrip[blob](t, "bytes", nil, blob{}, blob{7})
	roundTrip[json.RawMessage](t, "bytes", nil, []byte{}, []byte("null"), []byte("{ }"))

	unknown := wrapperspb.Bytes([]byte("abc"))
	unknown.ProtoReflect().SetUnknown([]byte{0x78, 1})
	roundTrip(t, "protobuf", nil, &wrapperspb.BytesValue{}, unknown)
	roundTrip(t, "protobuf", &descriptorpb.UninterpretedOption_NamePart{NamePart: new("lacks a required field")})

	roundTrip(t, "json", 0, math.MaxInt)
	roundTrip(t, "json", struct{}{})
	roundTrip(t, "json", nil, net.ParseIP("2001:db8::1"))
	roundTrip(t, "json", time.Time{}, time.Unix(5, 6).UTC())
	roundTrip(t, "json", nil, []string{}, []string{"<&>", "\ufffd", `\ufffd`})
	roundTrip(t, "json", nil, map[netip.Addr]int{}, map[netip.Addr]int{netip.IPv6Loopback(): 1})
	roundTrip(t, "json", nil, &tree{}, &tree{"a", []*tree{nil, {"b", []*tree{}}}})
	roundTrip(t, "json", account{*big.NewInt(1 << 60)})
	roundTrip(t, "json", &annotated{wrapperspb.String("a"), "must not be lost"})
	roundTrip[any](t, "json", nil, "a", map[string]any{"n": 1.5})
}

func TestJSONRefusesWhatItWouldAlter(t *testing.T) {
	ring := &tree{}
	ring.Children = []*tree{ring}
	codec := serialize.JSON[any]()
	for _, test := range []struct {
		value any
		want  string
	}{
		{"\xff", "UTF-8"},
		{map[string]int{"\xff": 1}, "UTF-8"},
		{tree{Children: []*tree{nil, {Name: "a\xc3"}}}, "UTF-8"},
		{math.NaN(), "NaN"},
		{ring, "cycle"},
	} {
		out, err := codec.Append([]byte("head"), test.value)
		if err == nil || !strings.Contains(err.Error(), test.want) || string(out) != "head" {
			t.Errorf("Append = %q, %v; want dst as it was and an error about %s", out, err, test.want)
		}
	}

	// A literal escape starts the search, which must end and find nothing.
	type Base struct{ Shadowed *tree }
	harmless := struct {
		Base
		Shadowed json.RawMessage
		Skipped  string `json:"-"`
	}{Base{ring}, json.RawMessage(`"\ufffd"`), "\xff"}
	if out, err := codec.Append(nil, harmless); err != nil || string(out) != `{"Shadowed":"\ufffd"}` {
		t.Errorf("Append = %q, %v", out, err)
	}
}

func TestJSONIsSafeForConcurrentUse(t *testing.T) {
	codec := serialize.JSON[[]int]()
	var wg sync.WaitGroup
	for digit := range 8 {
		wg.Go(func() {
			for range 200 {
				if out, err := codec.Append(nil, []int{digit}); err != nil || string(out) != "["+string(rune('0'+digit))+"]" {
					t.Errorf("Append([%d]) = %q, %v", digit, out, err)
					return
				}
			}
		})
	}
	wg.Wait()
}

func TestDamagedDataIsAnError(t *testing.T) {
	if got, err := mustDefault[[]byte](t).Decode([]byte("raw")); err == nil {
		t.Errorf("bytes: got %q", got)
	}
	if got, err := mustDefault[*wrapperspb.StringValue](t).Decode([]byte{0x0a, 9, 'a'}); err == nil || got != nil {
		t.Errorf("protobuf: got %v, %v", got, err)
	}
	for _, data := range []string{"", "{", "{} {}", `{"Name":"half","Children":1}`} {
		if got, err := mustDefault[*tree](t).Decode([]byte(data)); err == nil || got != nil {
			t.Errorf("json %q: got %v, %v", data, got, err)
		}
	}
}

// constant is a codec that decodes everything to one value.
type constant struct {
	name  string
	value any
	fault error
}

func (c constant) Name() string                            { return c.name }
func (c constant) Check() error                            { return c.fault }
func (constant) Append(dst []byte, _ any) ([]byte, error)  { return dst, nil }
func (c constant) Decode([]byte) (any, error)              { return c.value, nil }
func (c constant) offer(reflect.Type) serialize.Codec[any] { return c }

func TestFactories(t *testing.T) {
	decline := func(reflect.Type) serialize.Codec[any] { return nil }
	codec := mustDefault[complex128](t, constant{name: "first"}.offer, constant{name: "last", value: 2i}.offer, decline, nil)
	if got, err := codec.Decode(nil); codec.Name() != "last" || got != 2i || err != nil {
		t.Errorf("codec %q decoded %v, %v", codec.Name(), got, err)
	}
	if name := mustDefault[string](t, decline).Name(); name != "string" {
		t.Errorf("with no taker the codec is %q", name)
	}
	for value, want := range map[any]string{"a": `"odd" decoded string, want int`, nil: "decoded <nil>, want int"} {
		_, err := mustDefault[int](t, constant{name: "odd", value: value}.offer).Decode(nil)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error %v, want %s", err, want)
		}
	}
	if got, err := mustDefault[error](t, constant{}.offer).Decode(nil); got != nil || err != nil {
		t.Errorf("a nil interface came back as %v, %v", got, err)
	}
	fault := errors.New("unfit")
	if _, err := serialize.Default[int](constant{fault: fault}.offer); !errors.Is(err, fault) {
		t.Errorf("error %v, want the codec's own", err)
	}
}

func FuzzStrings(f *testing.F) {
	for _, seed := range []string{"", "\xff", `\ufffd`, "\ufffd\u2028\n"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		roundTrip(t, "string", s)
		roundTrip(t, "bytes", []byte(s))
		if s == strings.ToValidUTF8(s, "") {
			roundTrip(t, "json", tree{Name: s})
		} else if out, err := serialize.JSON[tree]().Append(nil, tree{Name: s}); err == nil {
			t.Errorf("%q was written as %s", s, out)
		}
	})
}
