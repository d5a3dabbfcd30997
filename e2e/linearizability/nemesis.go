// The nemesis causes faults in episodes: up to three overlap, and then all are undone. It stays inside the promise, as a member
// loses its state only while its shard can spare one.

package main

import (
	"context"
	"fmt"
	"slices"
	"time"
)

const (
	successionLimit = 20 * time.Second
	// How long a fault that costs a member its state waits for the shard to be able to spare it.
	spareLimit = 3 * time.Second
)

type nemesis struct {
	*deployment
	history *history
	// Members that have lost their state, and have not been seen to count since.
	emptied map[*shard][]*process
	caused  map[string]int
}

func newNemesis(d *deployment, h *history) *nemesis {
	return &nemesis{d, h, map[*shard][]*process{}, map[string]int{}}
}

func (n *nemesis) run(random dice) {
	ctx, cancel := context.WithTimeout(context.Background(), n.opts.round)
	defer cancel()
	n.depose(random.fork())

	mover := make(chan struct{})
	go func(random dice) {
		defer close(mover)
		for pause(ctx, random.millis(300, 2000)) {
			n.moveSlot(random, nil)
		}
	}(random.fork())
	for pause(ctx, random.millis(300, 2000)) {
		n.episode(random.fork())
	}
	<-mover
}

// depose cuts off a primary until another has taken writes. It opens every round, so that each has a failover.
func (n *nemesis) depose(random dice) {
	s := pick(random, n.shards...)
	primary := s.primary()
	if primary == nil {
		n.journal.fail(fmt.Errorf("none of %v is a primary before the first fault", s.members))
		return
	}
	mend := n.partition(fmt.Sprint("depose ", primary), bothWays([]*process{primary}, except(n.processes(), primary)))
	defer mend()
	began := n.journal.now()
	n.journal.fail(await(successionLimit, func() error {
		for _, writers := range n.history.writers(began) {
			if slices.ContainsFunc(except(writers, primary), func(p *process) bool { return n.shardOf(p) == s }) {
				return nil
			}
		}
		return fmt.Errorf("no successor of %s has taken a write", primary)
	}))
	n.journal.note("a successor took %v", (n.journal.now() - began).Round(time.Millisecond))
	time.Sleep(random.millis(200, 1000))
}

// An episode's faults are mostly in one shard, where they compound.
func (n *nemesis) episode(random dice) {
	var undos []undo
	s := pick(random, n.shards...)
	for range pick(random, 1, 2, 2, 3) {
		if random.oneIn(4) {
			s = pick(random, n.shards...)
		}
		f := n.chooseFault(random)
		if random.oneIn(2) {
			n.moveSlot(random.fork(), s)
			time.Sleep(random.millis(0, 30))
		}
		if undo := f.cause(n, random.fork(), s); undo != nil {
			n.caused[f.name]++
			undos = append(undos, undo)
		}
		time.Sleep(pick(random, 0, random.millis(0, 200), random.millis(800, 2500)))
	}
	time.Sleep(random.millis(300, 2500))
	for _, undo := range shuffled(random.fork(), undos) {
		undo()
		time.Sleep(random.millis(0, 500))
	}
}

func (n *nemesis) chooseFault(random dice) fault {
	var choices []fault
	for _, f := range faults {
		if !slices.Contains(n.opts.without, f.name) {
			choices = append(choices, slices.Repeat([]fault{f}, f.weight)...)
		}
	}
	if len(choices) == 0 {
		return fault{cause: func(*nemesis, dice, *shard) undo { return nil }}
	}
	return pick(random, choices...)
}

func (n *nemesis) movesSlots() bool {
	return len(n.shards) > 1 && !slices.Contains(n.opts.without, slotMoves)
}

func (n *nemesis) moveSlot(random dice, involved *shard) {
	if n.movesSlots() {
		_ = n.topology.(cluster).moveSlot(random, involved) // under faults, many are refused
	}
}

// victim is most often the shard's primary. It is nil if nothing runs.
func (n *nemesis) victim(random dice, s *shard) *process {
	if primary := s.primary(); primary != nil && random.oneIn(2) {
		return primary
	}
	candidates := only(running, s.members)
	if random.oneIn(3) {
		candidates = append(candidates, only(running, n.sentinels)...)
	}
	if len(candidates) == 0 {
		return nil
	}
	return pick(random, candidates...)
}

// mayEmpty says whether a member may lose its state now, and takes it that it then does.
func (n *nemesis) mayEmpty(s *shard, member *process) bool {
	err := await(spareLimit, func() error {
		if n.opts.async {
			return s.linked()
		}
		if err := allCount(n.emptied[s]); err != nil {
			return err
		}
		margin, err := s.margin()
		if err == nil && margin < 1 {
			err = fmt.Errorf("the margin is %d", margin)
		}
		return err
	})
	if err != nil {
		n.journal.note("spare %s %v", member, err)
		return false
	}
	n.emptied[s] = []*process{member}
	return true
}
