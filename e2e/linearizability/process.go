// A process is a server or a sentinel, with a network namespace, a folder and a wall clock of its own. Only one goroutine starts
// and stops processes, and any may ask them.

package main

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	serverPort    = 6379
	sentinelPort  = 26379
	busPortOffset = 10000

	askTimeout  = time.Second
	startLimit  = 20 * time.Second
	finishLimit = 20 * time.Second
)

type condition int

const (
	stopped condition = iota
	running
	frozen
)

type process struct {
	name, ip  string
	port      int
	opts      options
	journal   *journal
	condition condition
	life      *life
}

// A life is one run of a process.
type life struct {
	handle *os.Process
	doomed atomic.Bool
	ended  chan struct{}
}

func (p *process) String() string          { return p.name }
func (p *process) address() string         { return fmt.Sprintf("%s:%d", p.ip, p.port) }
func (p *process) isSentinel() bool        { return p.port == sentinelPort }
func (p *process) path(name string) string { return filepath.Join(scratch, p.name, name) }

func (p *process) inNamespace(words ...string) *exec.Cmd {
	return exec.Command("nsenter", append([]string{"--net=/run/netns/" + p.name}, words...)...)
}

// install writes the file that the process starts from, and which it may rewrite.
func (p *process) install(settings ...string) error {
	settings = append([]string{fmt.Sprint("port ", p.port), "bind " + p.ip, "protected-mode no", "dir " + p.path("data")}, settings...)
	return errors.Join(
		os.MkdirAll(p.path("data"), 0o755),
		os.WriteFile(p.path("redshank.conf"), []byte(strings.Join(settings, "\n")+"\n"), 0o644),
		p.shiftClock(0))
}

func (p *process) start() error {
	words := []string{
		"env", "LD_PRELOAD=" + p.opts.faketime, "FAKETIME_TIMESTAMP_FILE=" + p.path("clock"), "FAKETIME_CACHE_DURATION=1",
		"FAKETIME_DONT_FAKE_MONOTONIC=1", "NO_FAKE_STAT=1", "RUST_BACKTRACE=1", p.opts.server, p.path("redshank.conf"),
	}
	if p.isSentinel() {
		words = append(words, "--sentinel")
	}
	program := p.inNamespace(words...)
	output, err := program.StdoutPipe()
	if err != nil {
		return err
	}
	program.Stderr = program.Stdout
	if err := program.Start(); err != nil {
		return err
	}
	current := &life{handle: program.Process, ended: make(chan struct{})}
	p.life, p.condition = current, running
	go func() {
		defer close(current.ended)
		for lines := bufio.NewScanner(output); lines.Scan(); {
			p.journal.add(p.name, lines.Text())
		}
		_ = program.Wait() // ProcessState has the result
		if !current.doomed.Load() || program.ProcessState.ExitCode() > 0 {
			p.journal.fail(fmt.Errorf("%s ended with %v", p, program.ProcessState))
		}
	}()
	return nil
}

// awaitListening returns once the process has its signal handlers and answers, if only that it is loading.
func (p *process) awaitListening() error {
	return await(startLimit, func() error {
		_, err := p.info()
		return err
	})
}

// signal does nothing to a process that has crashed, which start has reported.
func (p *process) signal(signal syscall.Signal) { _ = p.life.handle.Signal(signal) }

func (p *process) freeze() {
	p.signal(syscall.SIGSTOP)
	p.condition = frozen
}

func (p *process) thaw() {
	p.signal(syscall.SIGCONT)
	p.condition = running
}

// stopAll signals every process before it waits for any.
func stopAll(signal syscall.Signal, processes ...*process) (err error) {
	for _, p := range processes {
		p.life.doomed.Store(true)
		p.signal(signal)
	}
	for _, p := range processes {
		select {
		case <-p.life.ended:
		case <-time.After(finishLimit):
			err = errors.Join(err, fmt.Errorf("%s still runs %v after the signal %q", p, finishLimit, signal))
			p.signal(syscall.SIGKILL)
			<-p.life.ended
		}
		p.condition = stopped
	}
	return err
}

// wipe leaves only nodes.conf, without which an unmanaged node would be a stranger to its cluster.
func (p *process) wipe() error {
	files, err := os.ReadDir(p.path("data"))
	for _, file := range files {
		if file.Name() != "nodes.conf" {
			err = errors.Join(err, os.RemoveAll(filepath.Join(p.path("data"), file.Name())))
		}
	}
	return err
}

// shiftClock sets how far the wall clock is from the true one. libfaketime notices within two seconds.
func (p *process) shiftClock(offset time.Duration) error {
	if err := os.WriteFile(p.path("clock.new"), fmt.Appendf(nil, "%+d\n", int(offset.Seconds())), 0o644); err != nil {
		return err
	}
	return os.Rename(p.path("clock.new"), p.path("clock"))
}

// ask sends one command on a new connection. An error reply is an error.
func (p *process) ask(words ...string) (reply, error) {
	link, err := dial(p, askTimeout)
	if err != nil {
		return reply{}, fmt.Errorf("%s: %w", p, err)
	}
	defer link.Close()
	answer, err := link.require(words...)
	if err != nil {
		err = fmt.Errorf("%s: %s: %w", p, words[0], err)
	}
	return answer, err
}

// fields asks for a reply that has lines of `name:value`.
func (p *process) fields(words ...string) (map[string]string, error) {
	answer, err := p.ask(words...)
	fields := map[string]string{}
	for line := range strings.Lines(answer.text) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
		fields[name] = value
	}
	return fields, err
}

func (p *process) info() (map[string]string, error) { return p.fields("INFO", "replication") }
