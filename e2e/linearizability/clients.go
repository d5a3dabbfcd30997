// Clients send paced requests, one at a time. A roaming client looks for the primary after each failure. A sticky one keeps asking
// one server, so a deposed primary always has a writer, and a reader that no held write keeps waiting.

package main

import (
	"context"
	"fmt"
	"time"
)

const (
	roamingClients = 4
	// Roaming clients give up early, so that they are writing to a successor while the old primary is still being read.
	shortTimeout = 1500 * time.Millisecond
	// Longer than `quorum-timeout`, to see what the server does with a write that it cannot commit.
	longTimeout = 8 * time.Second
	// How long a client leaves a tag alone after a failure.
	backoff = 100 * time.Millisecond
)

type client struct {
	id         int
	deployment *deployment
	history    *history
	random     dice
	guard      guard
	timeout    time.Duration
	// The one server of a sticky client.
	home     *process
	readOnly bool

	sessions map[string]*session
	written  int
}

func newClients(d *deployment, h *history, random dice) (clients []*client) {
	add := func(c client) {
		c.id, c.deployment, c.history, c.random, c.sessions = len(clients), d, h, random.fork(), map[string]*session{}
		if len(d.sentinels) == 0 {
			c.guard = byRouting
		}
		clients = append(clients, &c)
	}
	for i := range roamingClients {
		add(client{guard: []guard{byRole, byRedirect}[i%2], timeout: shortTimeout})
	}
	for _, server := range d.servers {
		add(client{home: server, guard: byRole, timeout: longTimeout})
		add(client{home: server, guard: byRedirect, timeout: shortTimeout, readOnly: true})
	}
	return clients
}

func (c *client) run(ctx context.Context) {
	resumeAt := map[string]time.Time{}
	for pause(ctx, c.random.millis(2, 25)) {
		tag := pick(c.random, c.deployment.tags()...)
		if time.Now().After(resumeAt[tag]) && c.within(tag, c.act) != nil {
			resumeAt[tag] = time.Now().Add(backoff)
		}
	}
}

// within gives the action a session with the server that the client takes to have the tag.
func (c *client) within(tag string, action func(s *session, tag string) error) (err error) {
	s := c.sessions[tag]
	if s == nil {
		s = &session{server: c.home, guard: c.guard, timeout: c.timeout}
		if c.home == nil {
			if s.server, err = c.deployment.locate(c.random, tag); err != nil {
				return err
			}
		}
		c.sessions[tag] = s
	}
	if err = s.connect(); err == nil {
		err = action(s, tag)
	}
	if err != nil && c.home == nil {
		s.close()
		delete(c.sessions, tag)
	}
	return err
}

func (c *client) act(s *session, tag string) (err error) {
	w := pick(c.random, workloads...)
	o, guess := c.history.object(tag, w)
	switch {
	case c.readOnly || c.random.oneIn(4):
		_, err = c.perform(s, o, w.read(c.random, o.key))
	case w == transactions && c.random.oneIn(2):
		err = c.watchAndWrite(s, o)
	default:
		_, err = c.perform(s, o, w.write(c.random, o.key, c.newValue(), guess))
	}
	return err
}

func (c *client) watchAndWrite(s *session, o *object) error {
	if _, err := s.prepare("WATCH", o.key, twin(o.key)); err != nil {
		return err
	}
	pair, err := c.perform(s, o, readPair(o.key))
	if err != nil || len(pair.items) != 2 {
		_, _ = s.prepare("UNWATCH") // if it fails, a later transaction is aborted
		return err
	}
	time.Sleep(c.random.millis(0, 20))
	_, err = c.perform(s, o, writeWatchedPair(o.key, c.newValue(), state{first: pair.items[0].text, second: pair.items[1].text}))
	return err
}

// perform records the request, and gives an error unless it was done.
func (c *client) perform(s *session, o *object, r request) (reply, error) {
	began := c.deployment.journal.now()
	result, answer := s.send(r)
	op := operation{r.input, result, answer.text, c.id, s.server, began, c.deployment.journal.now()}
	c.history.record(o, op)
	if result != done {
		return answer, fmt.Errorf("%s: %v", o.key, op)
	}
	return answer, nil
}

func (c *client) read(o *object) error {
	return c.within(o.tag, func(s *session, _ string) error {
		_, err := c.perform(s, o, o.workload.read(c.random, o.key))
		return err
	})
}

func (c *client) newValue() string {
	c.written++
	return fmt.Sprintf("%d.%d", c.id, c.written)
}

// pause waits, and says whether to go on.
func pause(ctx context.Context, length time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(length):
	}
	return ctx.Err() == nil
}
