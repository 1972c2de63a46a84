package config_test

import (
	"context"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lastgood-go/lastgood/config"
)

// A watched is a policy that follows app.json, in the current directory.
type watched struct {
	*testing.T
	config  *config.Config
	policy  *policy
	reports chan error
}

// watch calls test under a virtual clock, just after the first poll of an
// app.json that sets a bulkhead of 1.
func watch(t *testing.T, create func(), test func(watched)) {
	t.Chdir(t.TempDir())
	create()
	synctest.Test(t, func(t *testing.T) {
		c, err := config.Load("app.json")
		must(t, err)
		w := watched{t, c, attach(t, c, "p"), make(chan error, 100)}
		go func() {
			err := c.Watch(t.Context(), func(err error) {
				c.Unused() // would deadlock under the lock
				w.reports <- err
			})
			if err != nil {
				t.Error(err)
			}
		}()
		time.Sleep(50 * time.Millisecond)
		test(w)
	})
}

func watchPlain(t *testing.T, test func(watched)) {
	watch(t, func() { write(t, "app.json", bulkhead(1)) }, test)
}

func write(t *testing.T, path string, data []byte) {
	t.Helper()
	must(t, os.WriteFile(path, data, 0o600))
}

// expect checks the bulkhead after the promised delay, and that these reports,
// "" standing for success, are the only ones for a good while.
func (w watched) expect(bulkhead int, reports ...string) {
	w.Helper()
	time.Sleep(time.Second / 3)
	wantBulkhead(w.T, w.policy, bulkhead)
	time.Sleep(3*time.Second - time.Second/3)
	if len(w.reports) != len(reports) {
		w.Fatalf("got %d reports, want %q", len(w.reports), reports)
	}
	for _, want := range reports {
		if err := <-w.reports; want == "" {
			must(w.T, err)
		} else {
			wantError(w.T, err, want)
		}
	}
}

func TestWatchEdits(t *testing.T) {
	watchPlain(t, func(w watched) {
		w.expect(1)

		info, err := os.Stat("app.json")
		must(w, err)
		write(w.T, "app.json", bulkhead(2)) // of the same size, and next the same time
		must(w, os.Chtimes("app.json", info.ModTime(), info.ModTime()))
		w.expect(2, "")

		write(w.T, "app.json~", bulkhead(3))
		must(w, os.Rename("app.json~", "app.json"))
		w.expect(3, "")

		must(w, w.config.Update(bulkhead(4)))
		w.expect(4)
	})
}

func TestWatchKeepsLastGood(t *testing.T) {
	watchPlain(t, func(w watched) {
		write(w.T, "app.json", bulkhead(2)[:20])
		w.expect(1, "app.json:1:21: defaults: the file ends too soon")
		write(w.T, "app.json", nil)
		w.expect(1, "the file is empty")
		write(w.T, "app.json", bulkhead(-1))
		w.expect(1, "must be at least 0")
		must(w, os.Remove("app.json"))
		w.expect(1, "app.json")
		must(w, os.Mkdir("app.json", 0o700))
		w.expect(1, "not a regular file")
		must(w, os.Remove("app.json"))
		write(w.T, "app.json", bulkhead(1))
		w.expect(1, "")
	})
}

func TestWatchPassesOverSaveInProgress(t *testing.T) {
	watchPlain(t, func(w watched) {
		must(w, os.Remove("app.json"))
		time.Sleep(200 * time.Millisecond) // one poll finds it missing
		write(w.T, "app.json", nil)
		time.Sleep(100 * time.Millisecond) // and the next finds it empty
		write(w.T, "app.json", bulkhead(2))
		w.expect(2, "")
	})
}

func TestWatchKubernetesSwap(t *testing.T) {
	publish := func(dir string, n int) {
		must(t, os.Mkdir(dir, 0o700))
		write(t, dir+"/app.json", bulkhead(n))
		must(t, os.Symlink(dir, "..data_tmp"))
		must(t, os.Rename("..data_tmp", "..data"))
	}
	watch(t, func() {
		publish("..v1", 1)
		must(t, os.Symlink("..data/app.json", "app.json"))
	}, func(w watched) {
		publish("..v2", 2)
		must(w, os.RemoveAll("..v1"))
		w.expect(2, "")
	})
}

func TestWatchStartsFromWhatWasLoaded(t *testing.T) {
	t.Chdir(t.TempDir())
	write(t, "app.json", bulkhead(1))
	c, err := config.Load("app.json")
	must(t, err)
	p := attach(t, c, "p")
	write(t, "app.json", bulkhead(2))
	t.Chdir(t.TempDir())
	synctest.Test(t, func(t *testing.T) {
		for range 2 { // a watch may follow one that has ended
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			must(t, c.Watch(ctx, nil))
			cancel()
		}
	})
	wantBulkhead(t, p, 2)
}

func TestWatchFindsTheParentOfALinkedDirectory(t *testing.T) {
	root := t.TempDir()
	must(t, os.MkdirAll(root+"/releases/1", 0o700))
	must(t, os.Symlink("releases/1", root+"/current"))
	write(t, root+"/releases/app.json", bulkhead(1))
	write(t, root+"/app.json", bulkhead(9))
	t.Chdir(root + "/current")
	c, err := config.Load("../app.json")
	must(t, err)
	p := attach(t, c, "p")
	wantBulkhead(t, p, 1)
	write(t, "../app.json", bulkhead(2))
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		must(t, c.Watch(ctx, nil))
	})
	wantBulkhead(t, p, 2)
}

func TestWatchMisuse(t *testing.T) {
	wantError(t, parse(t, `{}`).Watch(t.Context(), nil), "no file to watch")
	watchPlain(t, func(w watched) {
		wantError(w.T, w.config.Watch(w.Context(), nil), "already being watched")
	})
}
