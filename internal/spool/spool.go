// Package spool reads ahead in a stream, so that its owner can wait for the end
// of it, or stop waiting and read it as if nothing had been taken.
package spool

import (
	"io"
	"sync"
)

const chunkBytes = 32 << 10

// A Spool is a stream that is being read ahead. Close may be called during Read.
type Spool struct {
	source io.ReadCloser
	done   chan struct{}

	mu      sync.Mutex
	data    []byte
	err     error
	whole   bool
	stopped bool
}

// Start reads source until it ends, has given more than limit bytes, or Read or
// Close is called. length is what source should hold, or not positive if unknown.
// Closing source must end a read of it.
func Start(source io.ReadCloser, length int64, limit int) *Spool {
	s := &Spool{source: source, done: make(chan struct{})}
	go s.fill(length, limit)
	return s
}

func (s *Spool) fill(length int64, limit int) {
	defer close(s.done)
	size := int64(chunkBytes)
	if length > 0 {
		size = min(length, size)
	}
	chunk, total := make([]byte, size), 0
	for more := true; more; {
		n, err := s.source.Read(chunk)
		total += n
		whole := err == io.EOF //nolint:errorlint // a wrapped EOF is a failure, not the end
		if whole && int64(total) < length {
			whole, err = false, io.ErrUnexpectedEOF
		}
		s.mu.Lock()
		s.data, s.err, s.whole = append(s.data, chunk[:n]...), err, whole
		more = err == nil && !s.stopped && total <= limit
		s.mu.Unlock()
	}
}

// Done is closed when the reading ahead has ended.
func (s *Spool) Done() <-chan struct{} { return s.done }

// Content returns the whole stream if it ended cleanly within the limit, or else
// the error that ended it, if any. Call it after Done and before Read.
func (s *Spool) Content() (content string, whole bool, err error) {
	if s.whole {
		return string(s.data), true, nil
	}
	return "", false, s.err
}

// Read yields what was read ahead, and then the rest.
func (s *Spool) Read(p []byte) (int, error) {
	if n := s.take(p); n > 0 || len(p) == 0 {
		return n, nil
	}
	<-s.done // the read that is under way has the next bytes
	switch n := s.take(p); {
	case n > 0:
		return n, nil
	case s.err != nil:
		return 0, s.err
	}
	return s.source.Read(p)
}

func (s *Spool) take(p []byte) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := copy(p, s.data)
	if s.data, s.stopped = s.data[n:], true; len(s.data) == 0 {
		s.data = nil
	}
	return n
}

// Close closes the source.
func (s *Spool) Close() error {
	s.take(nil)
	return s.source.Close()
}
