package httpmw_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/lastgood-go/lastgood/aging"
	"github.com/lastgood-go/lastgood/httpmw"
)

func TestFreshTime(t *testing.T) {
	const cc = "Cache-Control: "
	old := "Last-Modified: " + date(-seconds(1000))
	strategy := func(b plan) plan { return b.Aging(aging.Fixed[*httpmw.Response](aging.Lifetime{Fresh: seconds(7)})) }
	for name, c := range map[string]struct {
		status  int
		header  lines
		build   func(plan) plan
		private bool
		want    int // seconds
	}{
		"max-age":                     {header: lines{cc + "max-age=10"}, want: 10},
		"max-age over the policy":     {header: lines{cc + "max-age=10"}, build: fresh, want: 10},
		"max-age over Expires":        {header: lines{cc + "max-age=10", "Expires: " + date(time.Hour)}, want: 10},
		"s-maxage over max-age":       {header: lines{cc + "max-age=10, s-maxage=20"}, want: 20},
		"s-maxage in a private cache": {header: lines{cc + "max-age=10, s-maxage=20"}, private: true, want: 10},
		"any line, case and quoting":  {header: lines{cc + `x="max-age=99, no-store"`, cc + `MAX-AGE="10"`}, want: 10},
		"invalid max-age":             {header: lines{cc + "max-age=-1", "Expires: " + date(time.Hour)}, build: fresh},
		"saturating max-age":          {header: lines{cc + "max-age=99999999999999999999999"}, want: 1 << 31},
		"Expires":                     {header: lines{"Expires: " + date(seconds(30))}, want: 30},
		"Expires from a fast clock":   {header: lines{"Date: " + date(time.Hour), "Expires: " + date(time.Hour+seconds(30))}, want: 30},
		"Expires with a bad Date":     {header: lines{"Date: soon", "Expires: " + date(seconds(30))}, want: 30},
		"invalid Expires":             {header: lines{"Expires: 0", old}, build: fresh},
		"Expires lines that differ":   {header: lines{"Expires: " + date(seconds(30)), "Expires: " + date(seconds(40))}},
		"Age":                         {header: lines{cc + "max-age=10", "Age: 4"}, want: 6},
		"invalid Age":                 {header: lines{cc + "max-age=10", "Age: 4.5"}, want: 10},
		"old Date":                    {header: lines{cc + "max-age=10", "Date: " + date(-seconds(3))}, want: 7},
		"stale on arrival":            {header: lines{cc + "max-age=10", "Age: 10"}},
		"heuristic":                   {header: lines{old}, want: 100},
		"heuristic, capped":           {header: lines{"Last-Modified: " + date(-10000*time.Hour)}, want: 86400},
		"heuristic 404":               {status: 404, header: lines{old}, want: 100},
		"no heuristic for 403":        {status: 403, header: lines{old}},
		"no heuristic for 201":        {status: 201, header: lines{old}},
		"heuristic for a public 599":  {status: 599, header: lines{old, cc + "public"}, want: 100},
		"policy over heuristic":       {header: lines{old}, build: fresh, want: 60},
		"nothing":                     {},
		"nothing but a stale window":  {build: standby},
		"policy":                      {build: fresh, want: 60},
		"policy, whatever the age":    {header: lines{"Age: 500"}, build: fresh, want: 60},
		"policy, not for a redirect":  {status: 302, build: fresh},
		"policy, not for a 404":       {status: 404, build: fresh},
		"policy's NotFoundLifetime":   {status: 404, build: func(b plan) plan { return b.NotFoundLifetime(seconds(5)) }, want: 5},
		"policy's strategy":           {build: strategy, want: 7},
		"policy's MaxLifetime":        {header: lines{cc + "max-age=99"}, build: func(b plan) plan { return b.MaxLifetime(seconds(5)) }, want: 5},
		"302 with a lifetime":         {status: 302, header: lines{cc + "max-age=10", "Location: /there"}, want: 10},
		"503 with a lifetime":         {status: 503, header: lines{cc + "max-age=10"}, want: 10},
		"503 after its retries":       {status: 503, header: lines{cc + "max-age=10"}, build: func(b plan) plan { return b.Retry(2) }, want: 10},
		"599 with a lifetime":         {status: 599, header: lines{cc + "max-age=10"}, want: 10},
		"206":                         {status: 206, header: lines{cc + "max-age=10"}},
		"no-store":                    {header: lines{cc + "max-age=10, No-Store"}, build: fresh},
		"no-cache":                    {header: lines{cc + "max-age=10, no-cache"}, build: fresh},
		"Pragma":                      {header: lines{"Pragma: no-cache"}, build: fresh},
		"Pragma beside max-age":       {header: lines{"Pragma: no-cache", cc + "max-age=10"}, want: 10},
		"private":                     {header: lines{cc + "private"}, build: fresh},
		"private in a private cache":  {header: lines{cc + "max-age=10, private"}, private: true, want: 10},
		"Set-Cookie":                  {header: lines{"Set-Cookie: a=b"}, build: fresh},
		"Set-Cookie with a lifetime":  {header: lines{"Set-Cookie: a=b", cc + "public, max-age=10"}},
		"must-understand":             {header: lines{cc + "max-age=10, no-store, must-understand"}, want: 10},
		"must-understand a 599":       {status: 599, header: lines{cc + "max-age=10, must-understand"}},
		"Vary: *":                     {header: lines{cc + "max-age=10", "Vary: A", "Vary: B, *"}},
		"invalid Vary":                {header: lines{cc + "max-age=10", "Vary: A B"}},
	} {
		t.Run(name, func(t *testing.T) {
			options := []httpmw.Option{{}}
			if c.private {
				options[0] = httpmw.PrivateCache()
			}
			if c.build == nil {
				c.build = plain
			}
			status := max(c.status, http.StatusOK)
			n := setUp(t, c.build, options...)
			n.answer(status, c.header...)
			first := n.get()
			first.want(status, first.body)
			if c.want > 0 {
				n.wait(seconds(c.want) - time.Millisecond)
				n.get().want(status, first.body)
				n.wait(time.Millisecond)
			}
			if last := n.get(); last.want(status, last.body).body == first.body {
				t.Errorf("still reused after %d s", c.want)
			}
		})
	}
}

func TestAgeAndCacheStatus(t *testing.T) {
	n := setUp(t, plain)
	n.handle(func(w http.ResponseWriter, r *http.Request) {
		n.wait(seconds(2)) // the time in transit counts
		respond(200, "Cache-Control: max-age=60", "Age: 5", "Cache-Status: cdn; hit")(w, r)
	})
	n.get().ok("v1", "Age: 5", "Cache-Status: cdn; hit, lastgood; fwd=uri-miss; fwd-status=200; stored")
	n.wait(seconds(10))
	hit := n.get().ok("v1", "Age: 17", "Date: "+date(0), "Cache-Status: cdn; hit, lastgood; hit; ttl=43")
	if stale, cause := httpmw.Stale(hit.Response); stale || cause != nil {
		t.Errorf("Stale = %v, %v for a fresh hit", stale, cause)
	}
	n.get("Cache-Control: no-cache").ok("v2", "Cache-Status: cdn; hit, lastgood; fwd=request; fwd-status=200; stored")
	n.wait(time.Minute)
	n.get().ok("v3", "Cache-Status: cdn; hit, lastgood; fwd=stale; fwd-status=200; stored")
	n.do("POST", "/").ok("v4", "Cache-Status: cdn; hit, lastgood; fwd=method; fwd-status=200")
	if stats := n.policy.Stats(); stats.Calls["hit"] != 1 || stats.Loads != 4 {
		t.Errorf("%d hits and %d loads, want 1 and 4", stats.Calls["hit"], stats.Loads)
	}
}

func TestRequestDirectives(t *testing.T) {
	for _, c := range []struct {
		request, response string
		age, status       int
		body              string
	}{
		{"Cache-Control: max-age=6", "", 5, 200, "v1"},
		{"Cache-Control: max-age=4", "", 5, 200, "v2"},
		{"Cache-Control: max-age=0", "", 0, 200, "v2"},
		{"Cache-Control: max-age=99", "stale-while-revalidate=99", 11, 200, "v2"},
		{"Cache-Control: min-fresh=4", "", 5, 200, "v1"},
		{"Cache-Control: min-fresh=6", "", 5, 200, "v2"},
		{"Cache-Control: max-stale", "", 500, 200, "v1"},
		{"Cache-Control: max-stale=5", "", 14, 200, "v1"},
		{"Cache-Control: max-stale=5", "", 16, 200, "v2"},
		{"Cache-Control: max-stale, max-age=12", "", 13, 200, "v2"},
		{"Cache-Control: max-stale", "must-revalidate", 11, 200, "v2"},
		{"cache-control: NO-CACHE", "", 0, 200, "v2"},
		{"Cache-Control: no-store", "", 0, 200, "v2"},
		{"Cache-Control: unknown", "", 0, 200, "v1"},
		{"Pragma: no-cache", "", 0, 200, "v2"},
		{"Cache-Control: only-if-cached", "", 5, 200, "v1"},
		{"Cache-Control: only-if-cached", "stale-if-error=99", 11, 504, ""},
		{"Cache-Control: only-if-cached", "stale-while-revalidate=99", 11, 200, "v1"},
		{"Cache-Control: only-if-cached, max-stale", "", 11, 200, "v1"},
		{`If-Match: "a"`, "", 0, 200, "v2"},
	} {
		t.Run(c.request+" on "+c.response, func(t *testing.T) {
			n := setUp(t, plain)
			n.answer(200, "Cache-Control: max-age=10, "+c.response)
			n.get().ok("v1")
			n.wait(seconds(c.age))
			n.get(c.request).want(c.status, c.body)
			if c.body != "v2" {
				n.wantCalls(1)
			}
		})
	}
}

func TestARequestWithNoStoreStoresNothing(t *testing.T) {
	n := setUp(t, fresh)
	n.answer(200)
	n.get("Cache-Control: no-store").ok("v1")
	n.get().ok("v2")
}

func TestFieldsThatAreNotStored(t *testing.T) {
	n := setUp(t, plain)
	n.answer(200, `Cache-Control: max-age=60, no-cache="a, set-cookie", private=B`, "A: 1", "B: 2", "C: 3", "C: 4",
		"Set-Cookie: mine", "Connection: D", "D: 5", "Keep-Alive: timeout=5", "Proxy-Authenticate: Basic")
	n.get().ok("v1", "A: 1", "B: 2", "Set-Cookie: mine")
	n.get().ok("v1", "A:", "B:", "C: 3, 4", "D:", "Set-Cookie:", "Connection:", "Keep-Alive:", "Proxy-Authenticate:")
}

func TestACallerOwnsItsResponse(t *testing.T) {
	n := setUp(t, fresh)
	n.answer(200, "A: 1", "B: 2")
	for range 3 {
		req := n.request(t.Context(), "GET", "/")
		got := n.fetch(req).ok("v1", "A: 1", "B: 2", "Content-Length: 2")
		if got.Request != req || got.Status != "200 OK" || got.ContentLength != 2 || !got.ProtoAtLeast(1, 1) || len(req.Header) != 0 {
			t.Errorf("got %+v", got.Response)
		}
		for name := range got.Header {
			got.Header.Add(name, "added")
		}
		got.ok("v1", "A: 1, added", "B: 2, added")
		got.Header["A"][0] = "changed"
	}
}
