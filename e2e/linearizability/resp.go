// A RESP2 connection that never retries, so that each request is sent at most once.

package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"time"
)

type command []string

// A reply has its text in the form that the model predicts: `nil`, `5`, `[a b]`.
type reply struct {
	text    string
	isError bool
	items   []reply
}

const null = "nil"

type connection struct {
	net.Conn
	input   *bufio.Reader
	timeout time.Duration
}

func dial(p *process, timeout time.Duration) (*connection, error) {
	socket, err := net.DialTimeout("tcp", p.address(), timeout)
	if err != nil {
		return nil, err
	}
	return &connection{socket, bufio.NewReader(socket), timeout}, nil
}

// call sends the commands together, and returns the last one's reply.
func (c *connection) call(commands ...command) (last reply, err error) {
	var request []byte
	for _, words := range commands {
		request = fmt.Appendf(request, "*%d\r\n", len(words))
		for _, word := range words {
			request = fmt.Appendf(request, "$%d\r\n%s\r\n", len(word), word)
		}
	}
	if err = c.SetDeadline(time.Now().Add(c.timeout)); err != nil {
		return last, err
	}
	if _, err = c.Write(request); err != nil {
		return last, err
	}
	for range commands {
		if last, err = readReply(c.input); err != nil {
			break
		}
	}
	return last, err
}

// require is call for a command whose error reply is a failure.
func (c *connection) require(words ...string) (reply, error) {
	answer, err := c.call(words)
	if err == nil && answer.isError {
		err = fmt.Errorf("%s", answer.text)
	}
	return answer, err
}

func readReply(input *bufio.Reader) (reply, error) {
	line, err := input.ReadString('\n')
	if err != nil {
		return reply{}, err
	}
	kind, rest := line[0], strings.TrimSuffix(line[1:], "\r\n")
	if kind == '+' || kind == ':' || kind == '-' {
		return reply{text: rest, isError: kind == '-'}, nil
	}
	length, err := strconv.Atoi(rest)
	switch {
	case err != nil || kind != '$' && kind != '*':
		// No model predicts this text, so the check fails.
		return reply{text: fmt.Sprintf("malformed: %q", line)}, nil
	case length < 0:
		return reply{text: null}, nil
	case kind == '$':
		body := make([]byte, length+2)
		_, err := io.ReadFull(input, body)
		return reply{text: string(body[:length])}, err
	}
	items, texts := make([]reply, length), make([]string, length)
	for i := range items {
		if items[i], err = readReply(input); err != nil {
			return reply{}, err
		}
		texts[i] = items[i].text
	}
	return reply{text: list(texts...), items: items}, nil
}

func list(texts ...string) string { return "[" + strings.Join(texts, " ") + "]" }
