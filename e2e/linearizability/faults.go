// The faults that strike processes, and the table of all faults.

package main

import (
	"fmt"
	"strconv"
	"syscall"
	"time"
)

type undo func()

func nothingToUndo() {}

type fault struct {
	name   string
	weight int
	// cause gives nil if the fault cannot happen now.
	cause func(n *nemesis, random dice, s *shard) undo
}

var faults = []fault{
	{"isolate", 2, (*nemesis).isolate},
	{"one-way", 3, (*nemesis).oneWay},
	{"halves", 2, (*nemesis).halves},
	{"bridge", 2, (*nemesis).bridge},
	{"lag", 2, (*nemesis).lag},
	{"freeze", 3, (*nemesis).freeze},
	{"kill", 3, (*nemesis).kill},
	{"restart", 1, (*nemesis).restart},
	{"wipe", 3, (*nemesis).wipe},
	{"kill-all", 1, (*nemesis).killAll},
	{"clock", 2, (*nemesis).jumpClock},
	{"switchover", 3, (*nemesis).switchOver},
}

// Slot moves go on beside the episodes.
const slotMoves = "move"

func faultNames() (names []string) {
	for _, f := range faults {
		names = append(names, f.name)
	}
	return append(names, slotMoves)
}

func (n *nemesis) freeze(random dice, s *shard) undo {
	victim := n.victim(random, s)
	if victim == nil {
		return nil
	}
	n.journal.note("freeze %s", victim)
	victim.freeze()
	thaw := func() {
		n.journal.note("thaw %s", victim)
		victim.thaw()
	}
	if !victim.isSentinel() {
		return thaw
	}
	// A sentinel that stalls for 2 s does nothing for the next 30.
	time.Sleep(random.millis(200, 1200))
	thaw()
	return nothingToUndo
}

func (n *nemesis) kill(random dice, s *shard) undo { return n.stop(random, s, "kill", syscall.SIGKILL) }

func (n *nemesis) restart(random dice, s *shard) undo {
	return n.stop(random, s, "shut down", syscall.SIGTERM)
}

func (n *nemesis) stop(random dice, s *shard, action string, signal syscall.Signal) undo {
	victim := n.victim(random, s)
	if victim == nil || n.plan.disk == noDisk && !victim.isSentinel() && !n.mayEmpty(s, victim) {
		return nil
	}
	n.journal.note("%s %s", action, victim)
	n.journal.fail(stopAll(signal, victim))
	return n.revive(random, victim)
}

func (n *nemesis) wipe(random dice, s *shard) undo {
	victim := n.victim(random, s)
	if victim == nil || victim.isSentinel() || !n.mayEmpty(s, victim) {
		return nil
	}
	n.journal.note("kill and wipe %s", victim)
	n.journal.fail(stopAll(syscall.SIGKILL, victim))
	n.journal.fail(victim.wipe())
	return n.revive(random, victim)
}

func (n *nemesis) killAll(random dice, s *shard) undo {
	victims := only(running, pick(random, s.members, n.processes()))
	if n.plan.disk == noDisk || len(victims) == 0 {
		return nil
	}
	n.journal.note("kill %v", victims)
	n.journal.fail(stopAll(syscall.SIGKILL, victims...))
	return n.revive(random, shuffled(random, victims)...)
}

// revive starts the processes again at the end of the episode, or at once, before anyone has missed them.
func (n *nemesis) revive(random dice, victims ...*process) undo {
	start := func() {
		for _, victim := range victims {
			n.journal.note("start %s", victim)
			n.journal.fail(victim.start())
			n.journal.fail(victim.awaitListening())
		}
	}
	if random.oneIn(2) {
		return start
	}
	start()
	return nothingToUndo
}

// jumpClock moves a server's wall clock. Undoing that is a jump the other way.
func (n *nemesis) jumpClock(random dice, s *shard) undo {
	victim := n.victim(random, s)
	if victim == nil || victim.isSentinel() {
		return nil
	}
	offset := pick(random, 5*time.Second, time.Minute, time.Hour, 400*24*time.Hour) * pick[time.Duration](random, 1, -1)
	n.journal.note("set the clock of %s off by %v", victim, offset)
	n.journal.fail(victim.shiftClock(offset))
	n.journal.fail(await(10*time.Second, func() error { return clockIsOff(victim, offset) }))
	return func() {
		n.journal.note("set the clock of %s right", victim)
		n.journal.fail(victim.shiftClock(0))
	}
}

func clockIsOff(server *process, offset time.Duration) error {
	answer, err := server.ask("TIME")
	if err != nil || len(answer.items) != 2 {
		return fmt.Errorf("%s gives no time: %s %w", server, answer.text, err)
	}
	seconds, err := strconv.ParseInt(answer.items[0].text, 10, 64)
	if actual := time.Until(time.Unix(seconds, 0)); err == nil && (actual-offset).Abs() > 2*time.Second {
		return fmt.Errorf("the clock of %s is off by %v and not %v; libfaketime needs a dynamically linked server", server, actual, offset)
	}
	return err
}

func (n *nemesis) switchOver(random dice, s *shard) undo {
	request, asked := n.switchover(random, s)
	if asked.condition != running {
		return nil
	}
	n.journal.note("ask %s for %v", asked, request)
	if _, err := asked.ask(request...); err != nil {
		n.journal.note("refused by %v", err)
		return nil
	}
	return nothingToUndo
}
