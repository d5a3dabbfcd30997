// The history holds what clients did to each object. Clients share a few current objects, and an object is retired before its
// history grows too hard to check.

package main

import (
	"fmt"
	"slices"
	"sync"
	"time"
)

const (
	operationsPerObject = 300
	// Each unknown write can double the checker's search.
	unknownsPerObject = 3
)

type outcome string

const (
	// The server replied with a result.
	done outcome = "done"
	// The server said that it did not happen, or it was never sent, or it was a read from no primary.
	refused outcome = "refused"
	// The connection closed or timed out. It may happen at any later time, or never.
	unknown outcome = "unknown"
)

type operation struct {
	input
	outcome      outcome
	reply        string
	client       int
	server       *process
	began, ended time.Duration
}

func (op operation) String() string {
	return fmt.Sprintf("%v at %v: %s %s", op.input, op.server, op.outcome, op.reply)
}

// matters is whether the checker must place the operation. Leaving out the refused ones holds the server to its word, as nothing
// then explains their effects.
func (op operation) matters() bool {
	return op.outcome == done || op.outcome == unknown && op.verb.writes()
}

type object struct {
	key, tag string
	workload *workload

	// The history's mutex guards these.
	operations        []operation
	checked, unknowns int
	lastWritten       string
}

type lane struct {
	tag      string
	workload *workload
}

type history struct {
	mutex   sync.Mutex
	objects []*object
	current map[lane]*object
}

func newHistory() *history { return &history{current: map[lane]*object{}} }

// object gives the one that clients now use, and a guess at its value.
func (h *history) object(tag string, w *workload) (o *object, guess string) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	o = h.current[lane{tag, w}]
	if o == nil || o.checked >= operationsPerObject || o.unknowns >= unknownsPerObject {
		o = &object{key: fmt.Sprintf("{%s}%s-%d", tag, w.name, len(h.objects)), tag: tag, workload: w, lastWritten: null}
		h.objects, h.current[lane{tag, w}] = append(h.objects, o), o
	}
	return o, o.lastWritten
}

// find is nil for a key that no client has used.
func (h *history) find(key string) *object {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	for _, o := range slices.Backward(h.objects) {
		if o.key == key {
			return o
		}
	}
	return nil
}

func (h *history) record(o *object, op operation) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	o.operations = append(o.operations, op)
	if !op.matters() {
		return
	}
	o.checked++
	if op.outcome == unknown {
		o.unknowns++
	} else if op.reply == "OK" {
		o.lastWritten = op.value
	}
}

// writers gives, for each tag, the servers that have acknowledged a write that began after the given time.
func (h *history) writers(since time.Duration) map[string][]*process {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	writers := map[string][]*process{}
	for _, o := range h.objects {
		for _, op := range o.operations {
			if op.outcome == done && op.verb.writes() && op.began > since && !slices.Contains(writers[o.tag], op.server) {
				writers[o.tag] = append(writers[o.tag], op.server)
			}
		}
	}
	return writers
}
