// A session is one client's link to one server. It decides each request's outcome from what the server says.

package main

import (
	"fmt"
	"time"
)

// A guard is how a client makes sure that it reads from a server that claims to be a primary.
type guard int

const (
	// In a cluster, a replica answers MOVED.
	byRouting guard = iota
	// After CLIENT CAPA redirect, a replica answers REDIRECT.
	byRedirect
	// The client asks for the ROLE before and after the read, and drops the reply unless both say primary.
	byRole
)

type session struct {
	server  *process
	guard   guard
	timeout time.Duration
	// It is nil until it is needed, and after a failure.
	link *connection
}

func (s *session) close() {
	if s.link != nil {
		s.link.Close()
		s.link = nil
	}
}

func (s *session) connect() (err error) {
	if s.link != nil {
		return nil
	}
	if s.link, err = dial(s.server, s.timeout); err == nil && s.guard == byRedirect {
		if _, err = s.link.require("CLIENT", "CAPA", "redirect"); err != nil {
			s.close()
		}
	}
	return err
}

// prepare sends a command that changes no data. It never reconnects, as that would forget an earlier WATCH.
func (s *session) prepare(words ...string) (reply, error) {
	if s.link == nil {
		return reply{}, fmt.Errorf("no link to %s", s.server)
	}
	answer, err := s.link.require(words...)
	if err != nil && !answer.isError {
		s.close()
	}
	return answer, err
}

func (s *session) claimsPrimary() bool {
	role, _ := s.prepare("ROLE")
	return len(role.items) > 0 && role.items[0].text == "master"
}

// send needs a link.
func (s *session) send(r request) (outcome, reply) {
	if r.verb.writes() || s.guard != byRole {
		return s.exchange(r)
	}
	if s.claimsPrimary() {
		if result, answer := s.exchange(r); result != done || s.claimsPrimary() {
			return result, answer
		}
	}
	return refused, reply{text: "no primary"}
}

func (s *session) exchange(r request) (outcome, reply) {
	commands := r.commands
	if r.transaction {
		// Were MULTI refused in a pipeline, the commands would run one by one.
		if _, err := s.prepare("MULTI"); err != nil {
			return refused, reply{text: "no transaction: " + err.Error()}
		}
		commands = append(commands, command{"EXEC"})
	}
	answer, err := s.link.call(commands...)
	switch {
	case err != nil:
		s.close()
		return unknown, reply{text: err.Error()}
	case answer.isError:
		return refused, answer
	case r.verb == compareAndSetPair && answer.text == null:
		// WATCH may abort a transaction whose keys have not changed, as after a full sync.
		return refused, reply{text: "aborted"}
	}
	return done, answer
}
