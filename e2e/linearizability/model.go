// The model says what a single server that never fails would reply. It covers one object: a key, or a pair of keys.

package main

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/anishathalye/porcupine"
)

type verb string

const (
	get           verb = "get"
	set           verb = "set"
	compareAndSet verb = "compare-and-set"
	increment     verb = "increment"
	// A replica or a message has shown this value of a counter, which from then on may never be less.
	sight verb = "sight"

	push    verb = "push"
	pop     verb = "pop"
	getList verb = "get-list"

	getPair verb = "get-pair"
	// Sets both keys, and gives their old values.
	swapPair verb = "swap-pair"
	// Sets both keys if they are as expected, as a transaction with WATCH does.
	compareAndSetPair verb = "compare-and-set-pair"
	// Moves the first value to the second key, sets the first, and gives the old values.
	shiftPair verb = "shift-pair"
)

func (v verb) writes() bool { return v != get && v != getList && v != getPair && v != sight }

// A state has a register or a counter in `first`, and a queue's items with spaces between.
type state struct{ first, second, queue string }

var emptyState = state{first: null, second: null}

type input struct {
	verb     verb
	value    string
	expected state
}

func (in input) String() string {
	text := strings.TrimSpace(string(in.verb) + " " + in.value)
	if in.expected != (state{}) {
		text += " if " + strings.TrimSpace(in.expected.first+" "+in.expected.second)
	}
	return text
}

func apply(s state, in input) (next state, reply string) {
	pair := list(s.first, s.second)
	switch in.verb {
	case get:
		return s, s.first
	case set:
		return state{first: in.value, second: null}, "OK"
	case compareAndSet:
		if s.first == null || s.first != in.expected.first {
			return s, null
		}
		return state{first: in.value, second: null}, "OK"
	case increment:
		s.first = strconv.Itoa(number(s.first) + 1)
		return s, s.first
	case sight:
		return s, strconv.FormatBool(number(s.first) >= number(in.value))
	case push:
		s.queue = strings.TrimSpace(s.queue + " " + in.value)
		return s, strconv.Itoa(strings.Count(s.queue, " ") + 1)
	case pop:
		if s.queue == "" {
			return s, null
		}
		reply, s.queue, _ = strings.Cut(s.queue, " ")
		return s, reply
	case getList:
		return s, list(s.queue)
	case getPair:
		return s, pair
	case swapPair:
		return state{first: in.value, second: in.value}, pair
	case compareAndSetPair:
		if s != in.expected {
			return s, null
		}
		return state{first: in.value, second: in.value}, list("OK", "OK")
	case shiftPair:
		return state{first: in.value, second: s.first}, pair
	}
	panic("the model lacks the verb " + in.verb)
}

// number takes a missing counter for 0.
func number(text string) int {
	n, _ := strconv.Atoi(text)
	return n
}

// The input of each of Porcupine's operations is an `operation`, which holds the reply too.
var model = porcupine.Model{
	Init: func() any { return emptyState },
	Step: func(current, in, _ any) (bool, any) {
		op := in.(operation)
		next, reply := apply(current.(state), op.input)
		return op.outcome == unknown || reply == op.reply, next
	},
	DescribeOperation: func(in, _ any) string { return in.(operation).String() },
	DescribeState:     func(s any) string { return fmt.Sprint(s) },
}
