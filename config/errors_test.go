package config_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/lastgood-go/lastgood/config"
	"github.com/lastgood-go/lastgood/internal/settings"
)

func TestAllProblemsAtOnce(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, os.WriteFile("app.json", []byte(strings.ReplaceAll(`{
  "policies": {
    "é": { "frseh": "1m", "timeout": 30 },
    "a.b": { "jitter": 1, "sliding": true,
      "Sliding": false }
  },
  "defaults": { "retry": { "attempts": 0 } }
}`, "\n", "\r\n")), 0o600))
	const want = `app.json:3:12: policies.é.frseh: unknown key; did you mean "fresh"?
app.json:3:38: policies.é.timeout: 30 has no unit; add one, as in "30ms", "30s" or "30m"
app.json:4:24: policies."a.b".jitter: must be a share from 0 up to, but not including, 1; got 1
app.json:5:7: policies."a.b".Sliding: duplicate of policies."a.b".sliding on line 4
app.json:7:40: defaults.retry.attempts: must be at least 1, got 0`
	if c, err := config.Load("app.json"); c != nil || err == nil || err.Error() != want {
		t.Errorf("got %v and:\n%v\nwant:\n%s", c, err, want)
	}
}

func TestRefused(t *testing.T) {
	for _, test := range [][2]string{
		{" \n", "the file is empty"},
		{"[]", "config:1:1: the file must hold an object"},
		{"null", "the file must hold an object"},
		{"{} {}", "1:4: invalid character '{' after top-level value"},
		{"```json\n{}\n```", "1:1: the file must start with {"},
		{"policies:\n  p:\n", "1:1: the file must start with {"},
		{`{"policies": {"p": {`, "policies.p: the file ends too soon"},
		{"{\"é\": 1,\n \"é2\": {\"fresh\": 5m}}", "2:18: é2.fresh: this is not JSON"},
		{`{"a": 1 "b": 2}`, `1:9: a: invalid character '"'`},
		{"{\"policies\": {\"\xf6\xe5\xed\xfb\": {}}}", "save the file as UTF-8"}, // Windows-1251
		{`{"policies": []}`, "policies: must be an object in braces, got a list"},
		{`{"policies": {"fresh": "5m"}}`, `policies.fresh: must be an object in braces, got "5m"`},
		{`{"policies": {"defaults": {}, "defaults": {}}}`, "duplicate of policies.defaults"},
		{`{"policies": {}, "Policies": {}}`, "Policies: duplicate of policies on line 1"},
		{`{"policies": {"p": {}}, "AsyncCachePolicy": {"p": {}}}`, "AsyncCachePolicy.p: duplicate of policies.p"},
		{`{"polices": {"p": {"timeout": "1s"}}}`, `did you mean "policies"?`},
		{`{"policy": {"p": {"timeout": "1s"}}}`, `did you mean "policies"?`},
		{`{"default": {"timeout": "1s"}, "policies": {}}`, `did you mean "defaults"?`},
		{`{"AsyncCachePolicies": {"p": {"Enabled": true}}}`, `did you mean "AsyncCachePolicy"?`},
		{`{"AsyncCachePolicy:p:Enabled": true}`, "would be ignored; nest the keys"},
		{`{"users": {"fresh": "1m"}}`, "users: these settings would be ignored"},
		{`{"fresh": "1m"}`, "fresh: these settings would be ignored"},

		{inPolicy(`"stale_if_eror": "1h"`), `did you mean "staleIfError"?`},
		{inPolicy(`"retries": 3`), `did you mean "retry"?`},
		{inPolicy(`"circuitBreaker": {}`), `did you mean "breaker"?`},
		{inPolicy(`"retry": {"maxAttempts": 3}`), `did you mean "attempts"?`},
		{inPolicy(`"ttl": "1h"`), "the keys here are enabled, fresh,"},
		{inPolicy(`"retry.attempts": 3`), `nest the keys, as in "retry": {"attempts": ...}`},
		{inPolicy(`"staleIfError": "1h", "stale_if_error": "1h"`), "duplicate"},
		{inPolicy(`"breaker": null`), "null could mean off or unchanged"},
		{inPolicy(`"fresh": "-1s"`), "policies.p.fresh: must not be negative"},
		{inPolicy(`"fresh": ""`), `"" is not a duration`},
		{inPolicy(`"fresh": {}`), "an object is not a duration"},
		{inPolicy(fmt.Sprintf(`"leaseWait": "%v"`, settings.Unset)), "is above the longest duration"},
		{inPolicy(`"timeout": 0`), "must be positive"},
		{inPolicy(`"compression": " "`), "is not a compressor"},
		{inPolicy(`"enabled": "no"`), `"no" is neither true nor false`},
		{inPolicy(`"jitter": 10`), `write one like 0.1 or "10%"`},
		{inPolicy(`"jitter": "NaN"`), "is not a share"},
		{inPolicy(`"jitter": "0,1"`), "is not a share"},
		{inPolicy(`"bulkhead": 1.5`), "is not a whole number"},
		{inPolicy(`"bulkhead": "1.000"`), "is not a whole number"},
		{inPolicy(`"bulkhead": "0x10"`), "is not a whole number"},
		{inPolicy(`"bulkhead": 1e30`), "is out of range"},
		{inPolicy(`"retry": 0`), "policies.p.retry: must be at least 1"},
		{inPolicy(`"pause": "5s"`), "must be an object with the keys min, max"},
		{`{"defaults": {"timeout": "1s"}, "policies": {"p": {"softTimeout": "2s"}}}`, "policies.p.softTimeout: 2s is above timeout"},

		{inPolly(`"Enabeld": true`), `did you mean "Enabled"?`},
		{inPolly(`"FixedAgingStrategy": {"GraceRelativeToNow": "00:01:00"}`), "ExpirationRelativeToNow is missing"},
		{inPolly(`"FixedAgingStrategy": {"ExpirationRelativeToNow": "24:00:00"}`), `write "24h" or "24d"`},
		{inPolly(`"FixedAgingStrategy": {"ExpirationRelativeToNow": "-00:01:00"}`), "must not be negative"},
		{`{"telemetry": {"metric": {}}}`, `did you mean "metrics"?`},
		{`{"telemetry": {"metrics": {"calls": "x"}}}`, `begins with "lastgood."`},
		{`{"telemetry": {"metrics": {"lastgood.calls": false}}}`, "false is not a name"},
		{`{"telemetry": {"dimensions": {"lastgood.hit": "x", "lastgood.fresh": "x"}}}`, `"x" is already the name`},
		{`{"telemetry": {"dimensions": {"lastgood.hit": "x"}},
		  "AsyncCachePolicy": {"LoggingProvider": {"DimensionNameIsCacheHit": "y"}}}`, "duplicate of AsyncCachePolicy.LoggingProvider"},
	} {
		t.Run(test[0], func(t *testing.T) {
			_, err := config.Parse([]byte(test[0]))
			wantError(t, err, test[1])
		})
	}
}

func TestSyntaxErrorsKeepSecrets(t *testing.T) {
	for _, text := range []string{`{"db": "password=s3cret\q"}`, `{"db": s3cret}`, "{\"db\": \"s3cret,\n\"x\": 1}"} {
		_, err := config.Parse([]byte(text))
		if wantError(t, err, "1:8: db: "); strings.Contains(fmt.Sprint(err), "s3cret") {
			t.Errorf("the error shows the value: %v", err)
		}
	}
}

func TestConflictWithCode(t *testing.T) {
	code := settings.Default()
	code.Timeout, code.SoftTimeout = 2*time.Second, time.Second
	_, err := tryAttach(parse(t, inPolicy(`"softTimeout": "3s"`)), "p", code)
	wantError(t, err, `config:1:36: policies.p.softTimeout: 3s is above timeout, which is 2s (policy "p")`)
	_, err = tryAttach(parse(t, `{"defaults": {"timeout": "1ms"}}`), "p", code)
	wantError(t, err, `config:1:26: defaults.timeout: softTimeout: 1s is above timeout, which is 1ms (policy "p")`)

	// It conflicts with the default timeout, which the code is free to raise.
	code.Timeout = time.Hour
	_, err = tryAttach(parse(t, inPolicy(`"softTimeout": "1m"`)), "p", code)
	must(t, err)

	code.Bulkhead = -1
	p, err := tryAttach(parse(t, `{}`), "p", code)
	if problem, ok := errors.AsType[settings.Problem](err); !ok || err.Error() != problem.Error() || p.Load() != nil {
		t.Errorf("got %v and settings %v, want the plain problem and no commit", err, p.Load())
	}
}

func TestLimits(t *testing.T) {
	nested := func(levels int) string {
		return `{"x":` + strings.Repeat("[", levels-1) + strings.Repeat("]", levels-1) + "}"
	}
	parse(t, nested(64))
	parse(t, `{"x": "\"`+strings.Repeat("[", 99)+`"} /* `+strings.Repeat("{", 99)+" */")
	_, err := config.Parse([]byte(nested(65)))
	wantError(t, err, "1:69: the file is nested more than 64 levels deep")
	_, err = config.Parse([]byte(`{"x": [` + strings.Repeat("0,", 250_000) + "]}"))
	wantError(t, err, "more than 250000 values")
	_, err = config.Parse([]byte(inPolicy(strings.Repeat(`"local": true,`, 131))))
	wantError(t, err, "config: and 30 more")

	path := filepath.Join(t.TempDir(), "big.json")
	if _, err = config.Load(path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("Load of a missing file: %v", err)
	}
	must(t, os.WriteFile(path, []byte("{}"+strings.Repeat(" ", 4<<20-2)), 0o600))
	_, err = config.Load(path)
	must(t, err)
	must(t, os.Truncate(path, 4<<20+1))
	_, err = config.Load(path)
	wantError(t, err, "big.json: the file is over the limit of 4 MiB")
}
