// Observers learn of counters' values by the side doors: reads on replicas, and messages. What they see may be old, but it must
// never be lost.

package main

import (
	"context"
	"fmt"
	"strings"
	"time"
)

// The `client` of observers' operations.
const (
	replicaReader = -1
	subscriber    = -2
)

type observer struct {
	deployment *deployment
	history    *history
	server     *process
	client     int
	highest    map[*object]int
}

// observe runs the watch again on a new connection whenever it ends.
func observe(ctx context.Context, o observer, watch func(*observer, *connection)) {
	o.highest = map[*object]int{}
	for pause(ctx, backoff) {
		if link, err := dial(o.server, longTimeout); err == nil {
			release := context.AfterFunc(ctx, func() { link.Close() })
			watch(&o, link)
			release()
			link.Close()
		}
	}
}

// readCounters goes on while its server is a primary, which costs little and covers the changes of role.
func (o *observer) readCounters(link *connection) {
	if len(o.deployment.sentinels) == 0 {
		if _, err := link.require("READONLY"); err != nil {
			return
		}
	}
	for {
		for _, tag := range o.deployment.tags() {
			counter, _ := o.history.object(tag, counters)
			answer, err := link.call(command{"GET", counter.key})
			if err != nil {
				return
			}
			if !answer.isError {
				o.saw(counter, answer.text)
			}
			time.Sleep(25 * time.Millisecond)
		}
	}
}

func (o *observer) listen(link *connection) {
	if _, err := link.require("SUBSCRIBE", announcements); err != nil || link.SetDeadline(time.Time{}) != nil {
		return
	}
	for {
		message, err := readReply(link.input)
		if err != nil || len(message.items) != 3 {
			return
		}
		key, value, _ := strings.Cut(message.items[2].text, " ")
		if counter := o.history.find(key); counter != nil {
			o.saw(counter, value)
		} else {
			o.deployment.journal.fail(fmt.Errorf("%s sent %s, which nobody published", o.server, message.text))
		}
	}
}

func (o *observer) saw(counter *object, value string) {
	if number(value) > o.highest[counter] {
		o.highest[counter] = number(value)
		now := o.deployment.journal.now()
		o.history.record(counter, operation{input{verb: sight, value: value}, done, "true", o.client, o.server, now, now})
	}
}
