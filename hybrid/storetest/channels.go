package storetest

import (
	"context"
	"errors"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/lastgood-go/lastgood/hybrid/store"
)

func channelChecks(opts Options) []check {
	if opts.NoChannels {
		return []check{{"NoChannels", checkNoChannels}}
	}
	return []check{
		{"Listen", checkListen},
		{"Notices", checkNotices},
		{"ListenEnds", checkListenEnds},
	}
}

// A listener is a running call to Listen.
type listener struct {
	*env
	messages chan string
	result   chan error
	cancel   context.CancelFunc
}

// listen returns once the subscription is live. The caller must defer stop.
func (e *env) listen(channels ...string) *listener {
	e.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	l := &listener{env: e, messages: make(chan string, 1000), result: make(chan error, 1), cancel: cancel}
	ready := make(chan struct{})
	var readyCalls, delivering atomic.Int32
	go func() {
		l.result <- e.store.Listen(ctx, channels, func() {
			if readyCalls.Add(1) == 1 {
				close(ready)
			}
		}, func(message []byte) {
			if delivering.Add(1) != 1 || readyCalls.Load() != 1 {
				e.Errorf("messages must come one at a time, after one call to ready")
			}
			defer delivering.Add(-1)
			select {
			case l.messages <- string(message):
			case <-ctx.Done():
			}
			clear(message) // it is ours for now: no other listener may see this
		})
	}()
	select {
	case <-ready:
	case err := <-l.result:
		cancel()
		e.Fatalf("Listen returned before it was ready: %v", err)
	case <-time.After(patience):
		cancel()
		e.Fatalf("Listen did not call ready")
	}
	return l
}

func (l *listener) stop() {
	l.Helper()
	l.cancel()
	select {
	case err := <-l.result:
		if err == nil {
			l.Errorf("Listen returned nil")
		}
	case <-time.After(patience):
		l.Errorf("Listen did not return when its context ended")
	}
}

func (l *listener) expect(want string) {
	l.Helper()
	select {
	case got := <-l.messages:
		if got != want {
			l.Fatalf("got message %q, want %q", got, want)
		}
	case <-time.After(patience):
		l.Fatalf("message %q did not arrive", want)
	}
}

func withNotice(op store.Op, channel, notice string) store.Op {
	op.Channel, op.Notice = channel, []byte(notice)
	return op
}

func publish(channel, notice string) store.Op {
	return withNotice(store.Op{Kind: store.Publish}, channel, notice)
}

func checkListen(e *env) {
	shared, private := e.prefix+"*", e.prefix+"\x00\xff {a}"
	both := e.listen(shared, private)
	defer both.stop()
	one := e.listen(shared)
	defer one.stop()

	e.all(publish(e.key(), "for nobody"), publish(private, ""), publish(private, "\x00\xff\r\n"))
	both.expect("\x00\xff\r\n")
	var ops []store.Op
	for i := range 200 {
		ops = append(ops, publish(shared, strconv.Itoa(i)))
	}
	e.all(ops...)
	for i := range ops {
		both.expect(strconv.Itoa(i))
		one.expect(strconv.Itoa(i))
	}
}

// checkNotices uses one key throughout, so that even a sharded store has one
// order for the notices.
func checkNotices(e *env) {
	key, channel := e.key(), e.key()
	l := e.listen(channel)
	defer l.stop()
	announced := func(op store.Op, notice string) store.Record {
		e.Helper()
		after := e.do(withNotice(op, channel, notice)).Record
		l.expect(notice)
		return after
	}
	// A notice that must not be sent would arrive ahead of the next that must.
	silent := func(op store.Op) store.Record { return e.do(withNotice(op, channel, "unwanted")).Record }

	announced(withTTL(remove(key), 0), "Remove of a missing record")
	announced(withTTL(expire(key), 0), "Expire of a missing record")
	version := silent(keep(key)).Version
	silent(lease(key, version, alice))
	silent(release(key, alice))
	silent(get(key))
	silent(put(key, version^1, "v"))
	announced(put(key, version, "v"), "Put")
	silent(put(key, version, "v"))
	announced(expire(key), "Expire")
	version = e.do(withNotice(remove(key), channel, "")).Record.Version
	announced(put(key, version, ""), "Put of nothing")
	announced(remove(key), "Remove")
}

func checkListenEnds(e *env) {
	l := e.listen(e.key())
	l.stop()
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	go func() { l.result <- e.store.Listen(ctx, []string{e.key()}, func() {}, func([]byte) {}) }()
	l.stop()
}

func checkNoChannels(e *env) {
	key, channel := e.key(), e.key()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	err := e.store.Listen(ctx, []string{channel}, func() { e.Errorf("Listen called ready") }, func([]byte) {})
	if !errors.Is(err, errors.ErrUnsupported) {
		e.Errorf("Listen: got error %v, want ErrUnsupported", err)
	}
	if err := e.try(publish(channel, "n"))[0].Err; !errors.Is(err, errors.ErrUnsupported) {
		e.Errorf("Publish: got error %v, want ErrUnsupported", err)
	}
	filled := e.wantApplied("Put with a notice", withNotice(put(key, e.do(keep(key)).Record.Version, "v"), channel, "n"), true)
	replies := e.all(withNotice(expire(key), channel, "n"), withNotice(remove(key), channel, "n"), get(key))
	e.created("Get after a Remove with a notice", replies[2].Record, store.Removed, filled)
}
