package grpcmw

import (
	"reflect"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/lastgood-go/lastgood/observe"
)

// ForceRefresh makes a call ask the server even if its reply is fresh. The new reply
// is stored, and the older one is the fallback.
func ForceRefresh() grpc.CallOption { return forceOption{} }

// Bypass makes a call neither read nor change the cache, and share nothing with
// other calls. The policy's timeout, retries, breaker and bulkhead still apply.
func Bypass() grpc.CallOption { return bypassOption{} }

// Report fills in result before the call returns, whether or not it fails. Like
// grpc.Header, it must not be shared by concurrent calls. Nil does nothing.
func Report(result *Result) grpc.CallOption {
	if result == nil {
		return grpc.EmptyCallOption{}
	}
	return reportOption{to: result}
}

// A Result says how a call was answered.
type Result struct {
	// Outcome is the way that the call took. For a stale reply it is observe.Stale
	// during a refresh, and observe.Fallback in place of a failure. It is
	// observe.Bypassed for any call that did not use the cache.
	Outcome observe.Outcome
	// Source is the tier that held the reply, or the backend.
	Source observe.Source
	// Stale reports that the reply is past its fresh time, has been expired, or
	// stands in for a failure.
	Stale bool
	// Age is the time since the reply was received.
	Age time.Duration
	// Cause is the failure that kept a better reply from being returned, if any, as
	// the call would have returned it.
	Cause error
}

type (
	forceOption  struct{ grpc.EmptyCallOption }
	bypassOption struct{ grpc.EmptyCallOption }
	reportOption struct {
		grpc.EmptyCallOption
		to *Result
	}
)

// wishes are what a call's options mean for the cache. As in gRPC, the last wins.
type wishes struct {
	force, bypass, report bool

	creds            credentials.PerRPCCredentials
	authority        string
	codec, subtype   string
	ownCodec         bool
	maxRecv, maxSend int64 // -1: none
}

func wishesOf(options []grpc.CallOption) wishes {
	w := wishes{maxRecv: -1, maxSend: -1}
	for _, option := range options {
		switch o := byValue(option).(type) {
		case forceOption:
			w.force = true
		case bypassOption:
			w.bypass = true
		case reportOption:
			w.report = true
		case grpc.PerRPCCredsCallOption:
			w.creds = o.Creds
		case grpc.AuthorityOverrideCallOption:
			w.authority = o.Authority
		case grpc.MaxRecvMsgSizeCallOption:
			w.maxRecv = int64(o.MaxRecvMsgSize)
		case grpc.MaxSendMsgSizeCallOption:
			w.maxSend = int64(o.MaxSendMsgSize)
		case grpc.ContentSubtypeCallOption:
			w.subtype = o.ContentSubtype
		case grpc.ForceCodecCallOption:
			w.codec, w.ownCodec = o.Codec.Name(), true
		case grpc.ForceCodecV2CallOption:
			if w.codec, w.ownCodec = "", o.CodecV2 != nil; w.ownCodec {
				w.codec = o.CodecV2.Name()
			}
		case grpc.CustomCodecCallOption:
			w.codec, w.ownCodec = o.Codec.String(), true
		}
	}
	w.ownCodec = w.ownCodec || w.subtype != "" && w.subtype != "proto"
	return w
}

// byValue returns the option of gRPC's own that takes effect when option is given,
// which may be behind a pointer or embedded in another type. gRPC honours those too,
// so credentials must not get past in that form.
func byValue(option grpc.CallOption) grpc.CallOption {
	switch option.(type) {
	case grpc.StaticMethodCallOption, forceOption, bypassOption, reportOption:
		return option
	}
	v := reflect.Indirect(reflect.ValueOf(option))
	if v.Kind() != reflect.Struct {
		return option
	}
	if !isOfGRPC(v.Type()) {
		v = embeddedOption(v)
	} else if reflect.TypeOf(option).Kind() != reflect.Pointer {
		return option
	}
	if v.IsValid() && v.CanInterface() {
		if inner, ok := v.Interface().(grpc.CallOption); ok {
			return byValue(inner)
		}
	}
	return option
}

func isOfGRPC(t reflect.Type) bool {
	return t.PkgPath() == reflect.TypeFor[grpc.EmptyCallOption]().PkgPath()
}

// embeddedOption returns the field that makes the struct v a call option. Only gRPC
// can declare an option's methods, so there is one.
func embeddedOption(v reflect.Value) reflect.Value {
	for i := range v.NumField() {
		if field := v.Type().Field(i); field.Anonymous && field.Type.Implements(reflect.TypeFor[grpc.CallOption]()) {
			if inner := reflect.Indirect(v.Field(i)); !field.IsExported() && inner.Kind() == reflect.Struct {
				return embeddedOption(inner)
			}
			return v.Field(i)
		}
	}
	return reflect.Value{}
}

// detachable returns the options that a load may keep after its caller has
// returned: all but those that write to the caller's memory or call it back.
func detachable(options []grpc.CallOption) (kept []grpc.CallOption) {
	for _, option := range options {
		switch byValue(option).(type) {
		case grpc.HeaderCallOption, grpc.TrailerCallOption, grpc.PeerCallOption, grpc.OnFinishCallOption,
			forceOption, bypassOption, reportOption:
		default:
			// A later interceptor may look for a type that embeds one of gRPC's, so that stays whole.
			if v := reflect.Indirect(reflect.ValueOf(option)); v.IsValid() && isOfGRPC(v.Type()) {
				option = byValue(option)
			}
			kept = append(kept, option)
		}
	}
	return kept
}

// finish does for the caller's options what gRPC does when a call ends with err.
func (c *invocation) finish(from *exchange, result *Result, err error) error {
	for _, option := range c.options {
		switch o := byValue(option).(type) {
		case grpc.HeaderCallOption:
			if from != nil {
				*o.HeaderAddr = from.header.Copy()
			}
		case grpc.TrailerCallOption:
			if from != nil {
				*o.TrailerAddr = from.trailer.Copy()
			}
		case grpc.PeerCallOption:
			if from != nil && from.peer != nil {
				*o.PeerAddr = *from.peer
			}
		case reportOption:
			*o.to = *result
		}
	}
	// Last, since a callback may read what the other options were given.
	for _, option := range c.options {
		if o, ok := byValue(option).(grpc.OnFinishCallOption); ok {
			o.OnFinish(err)
		}
	}
	return err
}

// refuse ends a call that was not made.
func (c *invocation) refuse(err error) error {
	return c.finish(nil, &Result{Outcome: observe.Failed, Source: observe.Backend}, err)
}
