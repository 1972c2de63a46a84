package httpmw_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/lastgood-go/lastgood/httpmw"
)

func TestRevalidation(t *testing.T) {
	for _, c := range []struct{ control, validator, condition, value string }{
		{"max-age=1", "Etag", "If-None-Match", `"a"`},
		{"no-cache", "Etag", "If-None-Match", `W/"a"`},
		{"", "Etag", "If-None-Match", `"a"`},
		{"max-age=1, must-revalidate", "Last-Modified", "If-Modified-Since", date(-time.Hour)},
	} {
		n := setUp(t, plain)
		n.answer(200, "Cache-Control: "+c.control, c.validator+": "+c.value, "Kept: 1", "Changed: 1", "Age: 30")
		n.get().ok("v1")
		n.wait(time.Minute)
		n.answer(304, "Cache-Control: max-age=10", "Changed: 2", "Content-Encoding: br")
		n.get().ok("v1", "Kept: 1", "Changed: 2", "Age: 0", "Cache-Status: lastgood; fwd=stale; fwd-status=304; stored")
		if got := n.heard(c.condition); got != c.value {
			t.Errorf("sent %s: %s, want %s", c.condition, got, c.value)
		}
		n.wait(seconds(9))
		n.get().ok("v1", "Kept: 1", "Changed: 2", "Age: 9", "Content-Length: 2", "Content-Encoding:", "Date: "+date(time.Minute))
		n.wantCalls(2)
	}
}

func TestRetentionEnds(t *testing.T) {
	n := setUp(t, plain, httpmw.Retention(time.Minute))
	n.answer(200, "Cache-Control: max-age=1", `Etag: "a"`)
	n.get().ok("v1")
	n.wait(seconds(61))
	if n.get().ok("v2"); n.heard("If-None-Match") != "" {
		t.Error("revalidated past the retention")
	}
}

// validating answers any conditional request with a 304.
func validating(header ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("If-None-Match")+r.Header.Get("If-Modified-Since") != "" {
			respond(304, header...)(w, r)
		} else {
			respond(200, header...)(w, r)
		}
	}
}

func TestA304MustSpeakOfTheStoredResponse(t *testing.T) {
	for _, c := range []struct{ stored, update, want string }{
		{`Etag: "a"`, `Etag: "b"`, "v3"},
		{"Last-Modified: " + date(0), "Last-Modified: " + date(time.Second), "v3"},
		{"Last-Modified: " + date(0), "Last-Modified: " + epoch.Format(time.ANSIC), "v1"},
	} {
		n := setUp(t, plain)
		n.answer(200, "Cache-Control: no-cache", c.stored)
		n.get().ok("v1")
		n.handle(validating(c.update))
		n.get().ok(c.want)
	}
}

func TestAResponseWithNoDateGetsOne(t *testing.T) {
	n := setUp(t, fresh)
	n.handle(func(w http.ResponseWriter, r *http.Request) { w.Header()["Date"] = nil; respond(200)(w, r) })
	n.get().ok("v1")
	n.wait(time.Second)
	n.get("If-Modified-Since: "+date(-time.Second)).ok("v1", "Date: "+date(0))
	n.get("If-Modified-Since: "+date(0)).want(304, "")
}

func TestA304StaysWithItsUser(t *testing.T) {
	for _, personal := range []string{"Set-Cookie: ann", "Cache-Control: private", "Cache-Control: private=User", "Vary: Cookie"} {
		n := setUp(t, plain)
		n.answer(200, "Cache-Control: max-age=1", `Etag: "a"`)
		n.get().ok("v1")
		n.wait(time.Second)
		n.answer(304, "Cache-Control: max-age=60", "User: ann", personal)
		n.get("Cookie: ann").ok("v1", "User: ann")
		n.answer(200)
		if got := n.get("Cookie: bob"); got.ok(got.body, "User:", "Set-Cookie:").body == "v2" {
			t.Errorf("with %s, got the 304 itself", personal)
		}
	}
}

func TestA304CannotOpenAResponseToOthers(t *testing.T) {
	for _, vary := range []lines{nil, {"Cache-Control: public", "Vary: A"}} {
		n := setUp(t, plain)
		n.answer(200, append(vary, `Etag: "a"`)...)
		n.get("A: ann").ok("v1")
		n.answer(304, "Cache-Control: max-age=60", "Vary: Origin")
		n.get("A: ann").ok("v1")
		n.answer(200)
		n.get("A: bob").ok("v3")
		n.get("A: ann").ok("v1")
	}
}

func TestHead(t *testing.T) {
	n := setUp(t, standby)
	n.answer(200, "Cache-Control: max-age=10", `Etag: "a"`)
	n.do("HEAD", "/").ok("")
	n.get().ok("v2")
	if got := n.do("HEAD", "/").ok("", "Serial: 2"); got.ContentLength != 2 {
		t.Errorf("the length is %d", got.ContentLength)
	}

	n.wait(seconds(10))
	n.do("HEAD", "/").ok("", "Serial: 3")
	n.get().ok("v2", "Serial: 3", "Age: 0")

	n.answer(200, "Cache-Control: max-age=10", `Etag: "b"`)
	n.do("HEAD", "/", "Cache-Control: no-cache").ok("", `Etag: "b"`)
	n.answer(503)
	n.get().ok("v2", `Etag: "a"`)
	n.wantCalls(5)
}

func TestHeadDoesNotRenewWhatItCannotCompare(t *testing.T) {
	n := setUp(t, func(b plan) plan { return standby(fresh(b)) })
	n.answer(200)
	n.get().ok("v1")
	n.wait(time.Minute)
	n.do("HEAD", "/").ok("")
	n.get().ok("v3")
}

func TestConditionsAndRangesOnAStoredResponse(t *testing.T) {
	n := setUp(t, plain)
	changed := date(-time.Hour)
	n.handle(func(w http.ResponseWriter, _ *http.Request) {
		setLines(w.Header(), lines{"Cache-Control: max-age=60", `Etag: "a"`, "Last-Modified: " + changed})
		_, _ = w.Write([]byte("0123456789"))
	})
	const all = "0123456789"
	n.get().ok(all)
	for _, c := range []struct {
		request lines
		status  int
		body    string
		header  lines
	}{
		{lines{`If-None-Match: "a"`}, 304, "", lines{`Etag: "a"`, "Cache-Control: max-age=60", "Content-Type:"}},
		{lines{`If-None-Match: "x"`, `If-None-Match: "y", W/"a"`}, 304, "", nil},
		{lines{"If-None-Match: *"}, 304, "", nil},
		{lines{`If-None-Match: "b"`, "If-Modified-Since: " + changed}, 200, all, nil},
		{lines{"If-Modified-Since: " + changed}, 304, "", nil},
		{lines{"If-Modified-Since: " + date(-2*time.Hour)}, 200, all, nil},
		{lines{"If-Modified-Since: yesterday"}, 200, all, nil},
		{lines{"Range: bytes=2-4"}, 206, "234", lines{"Content-Range: bytes 2-4/10", "Content-Length: 3"}},
		{lines{"Range: bytes=8-"}, 206, "89", nil},
		{lines{"Range: bytes=-3"}, 206, "789", lines{"Content-Range: bytes 7-9/10"}},
		{lines{"Range: bytes=9-99999999999999999999"}, 206, "9", nil},
		{lines{"Range: bytes=10-"}, 416, "", lines{"Content-Range: bytes */10"}},
		{lines{"Range: bytes=0-0", `If-None-Match: "a"`}, 304, "", nil},
		{lines{"Range: bytes=0-0", `If-Range: "a"`}, 206, "0", nil},
		{lines{"Range: bytes=0-0", "If-Range: " + changed}, 206, "0", nil},
		{lines{"Range: bytes=0-0", `If-Range: W/"a"`}, 200, all, nil},
		{lines{"Range: bytes=0-0", "If-Range: " + date(0)}, 200, all, nil},
	} {
		n.get(c.request...).want(c.status, c.body, c.header...)
	}
	n.wantCalls(1)

	n.wait(time.Minute)
	n.get("Range: bytes=2-4").want(206, "234")
	n.wait(time.Minute)
	n.answer(304)
	n.get(`If-None-Match: "other"`).ok(all)
	n.wait(time.Minute)
	n.get(`If-None-Match: "a"`).want(304, "")
	n.wantCalls(4)
}

func TestAFragmentIsNeverServedAsTheWhole(t *testing.T) {
	n := setUp(t, fresh)
	n.answer(206, "Cache-Control: max-age=60", "Content-Range: bytes 0-1/10")
	if n.get("Range: bytes=0-1").want(206, "v1"); n.heard("Range") != "bytes=0-1" {
		t.Error("the range was not passed on")
	}
	n.answer(304, "Cache-Control: max-age=60")
	if n.get(`If-None-Match: "a"`).want(304, ""); n.heard("If-None-Match") != `"a"` {
		t.Error("the condition was not passed on")
	}
	n.answer(200)
	n.get().ok("v3")
	n.answer(206)
	n.get("Range: bytes=0-0,1-1").want(206, "v4")
	n.get().ok("v3")
}

func TestA304CannotOpenAResponseToRequestsWithCredentials(t *testing.T) {
	n := setUp(t, plain)
	n.answer(200, "Cache-Control: max-age=10", `Etag: "a"`)
	n.get().ok("v1")
	n.wait(seconds(10))
	n.answer(304, "Cache-Control: max-age=60, must-revalidate")
	n.get().ok("v1")
	n.answer(200)
	n.get("Authorization: ann").ok("v3")
}

func TestARefusedHeadShowsAChange(t *testing.T) {
	n := setUp(t, standby)
	n.answer(200, "Cache-Control: public, max-age=60")
	n.get().ok("v1")
	n.answer(401)
	n.do("HEAD", "/", "Cache-Control: no-cache", "Authorization: wrong").want(401, "")
	n.get().ok("v1")
	n.answer(410)
	n.do("HEAD", "/", "Cache-Control: no-cache").want(410, "")
	n.get().want(410, "v4")
}
