// The journal is a round's clock and its account: the faults, the processes' output and what went wrong. Times are the round's
// own, as the processes' clocks jump.

package main

import (
	"fmt"
	"slices"
	"sync"
	"time"
)

// The source of the entries that the test itself writes.
const testSource = "test"

type entry struct {
	at           time.Duration
	source, text string
}

type journal struct {
	start    time.Time
	mutex    sync.Mutex
	entries  []entry
	failures []string
}

func (j *journal) now() time.Duration { return time.Since(j.start) }

func (j *journal) add(source, text string) {
	j.mutex.Lock()
	defer j.mutex.Unlock()
	j.entries = append(j.entries, entry{j.now(), source, text})
}

func (j *journal) note(format string, args ...any) { j.add(testSource, fmt.Sprintf(format, args...)) }

// fail makes the round fail if there is an error. The round goes on.
func (j *journal) fail(err error) {
	if err == nil {
		return
	}
	j.note("FAILURE: %v", err)
	j.mutex.Lock()
	defer j.mutex.Unlock()
	j.failures = append(j.failures, err.Error())
}

func (j *journal) read() (entries []entry, failures []string) {
	j.mutex.Lock()
	defer j.mutex.Unlock()
	return slices.Clone(j.entries), slices.Clone(j.failures)
}

// await repeats an attempt until it succeeds, and returns its last error if the time runs out.
func await(limit time.Duration, attempt func() error) error {
	for deadline := time.Now().Add(limit); ; time.Sleep(50 * time.Millisecond) {
		err := attempt()
		if err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("after %v: %w", limit, err)
		}
	}
}
