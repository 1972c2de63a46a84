package serialize_test

import (
	"fmt"
	"math/big"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"
	"unsafe"

	"github.com/lastgood-go/lastgood/serialize"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/dynamicpb"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/timestamppb"
)

type secret struct{ _, n int }

type base struct{ ID int }

type writeOnly int

func (writeOnly) MarshalText() ([]byte, error) { return []byte("text"), nil }

// opaque has the shape of a message generated for protobuf's opaque API.
type opaque struct {
	name     string `protobuf:"bytes,1,opt,name=name"`
	Presence [1]uint32
}

var _, _ = secret{}.n, opaque{}.name

func refuses[T any](t *testing.T, want string) {
	t.Helper()
	codec, err := serialize.Default[T]()
	checked := serialize.JSON[T]().(interface{ Check() error }).Check()
	if codec != nil || err == nil || checked == nil {
		t.Errorf("Default: %v; Check: %v; want two errors", err, checked)
	} else if !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), reflect.TypeFor[T]().String()) {
		t.Errorf("error %q, want the type and %q", err, want)
	}
}

func TestTypesThatCannotBeCarried(t *testing.T) {
	type job struct {
		Next  *job
		Steps []map[string]struct{ Done chan int }
	}
	refuses[job](t, "value.Steps[i][key].Done (chan int) is a channel")
	refuses[secret](t, "only unexported fields")
	refuses[struct{ secret }](t, "only unexported fields")
	refuses[struct{ Inner *secret }](t, "value.Inner (serialize_test.secret) has only unexported")
	refuses[func()](t, "function")
	refuses[[2]complex64](t, "complex")
	refuses[struct{ P unsafe.Pointer }](t, "unsafe pointer")
	refuses[map[float64]int](t, "map key")
	refuses[map[base]int](t, "map key")
	refuses[map[writeOnly]int](t, "map key")
	refuses[fmt.Stringer](t, "interface with methods")
	refuses[struct{ Err error }](t, "value.Err")
	refuses[struct{ *base }](t, "embedded pointer")
	refuses[map[string]big.Int](t, "use a pointer")
	refuses[writeOnly](t, "no UnmarshalText")
	refuses[timestamppb.Timestamp](t, "by value")
	refuses[structpb.Struct](t, "by value")
	refuses[proto.Message](t, "which message")
	refuses[*dynamicpb.Message](t, "descriptor")
	refuses[[]*opaque](t, "hidden fields")
}

func TestTypesThatCanBeCarried(t *testing.T) {
	type list []list
	type pointer *pointer
	type Chain struct {
		*Chain
		N int
	}
	mustDefault[list](t)
	mustDefault[pointer](t)
	mustDefault[Chain](t)
	mustDefault[map[int]struct{}](t)
	mustDefault[map[string][]big.Int](t)
	mustDefault[map[time.Time]*big.Int](t)
	mustDefault[[]*timestamppb.Timestamp](t)
	mustDefault[map[string]*structpb.Value](t)
	mustDefault[struct{ base }](t)
	mustDefault[struct {
		sync.Mutex
		Anything any
		Skipped  chan int `json:"-"`
		hidden   func()
	}](t)
}
