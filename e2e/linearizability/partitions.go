// The faults that strike the network.

package main

import (
	"fmt"
	"slices"
)

func (n *nemesis) partition(description string, cuts []cut) undo {
	n.journal.note("%s", description)
	n.journal.fail(n.network.sever(cuts))
	return func() {
		n.journal.note("mend: %s", description)
		n.journal.fail(n.network.mend(cuts))
	}
}

func (n *nemesis) isolate(random dice, s *shard) undo {
	victim := n.victim(random, s)
	if victim == nil {
		return nil
	}
	return n.partition(fmt.Sprint("isolate ", victim), bothWays([]*process{victim}, except(n.processes(), victim)))
}

// oneWay drops what one process or one half sends, or what it is sent.
func (n *nemesis) oneWay(random dice, s *shard) undo {
	from, to := n.split(random, s)
	if victim := n.victim(random, s); victim != nil && !random.oneIn(3) {
		from, to = []*process{victim}, except(n.processes(), victim)
	}
	if random.oneIn(2) {
		from, to = to, from
	}
	if random.oneIn(2) {
		return n.partition(fmt.Sprintf("drop calls from %v to %v", from, to), between(from, to, true))
	}
	return n.partition(fmt.Sprintf("drop packets from %v to %v", from, to), between(from, to, false))
}

func (n *nemesis) halves(random dice, s *shard) undo {
	left, right := n.split(random, s)
	return n.partition(fmt.Sprintf("part %v from %v", left, right), bothWays(left, right))
}

// bridge leaves one member in touch with both halves.
func (n *nemesis) bridge(random dice, s *shard) undo {
	left, right := n.split(random, s)
	middle := right[0]
	return n.partition(fmt.Sprintf("part %v from %v, with %s between", left, right[1:], middle), bothWays(left, right[1:]))
}

// lag cuts the primary from some of its replicas. The electors still see them all, and may later choose one that is behind.
func (n *nemesis) lag(random dice, s *shard) undo {
	primary := s.primary()
	if primary == nil {
		return nil
	}
	replicas := shuffled(random, except(s.members, primary))
	replicas = replicas[:1+random.IntN(len(replicas))]
	return n.partition(fmt.Sprintf("part %s from %v", primary, replicas), bothWays([]*process{primary}, replicas))
}

// split puts a minority of the shard on the left and begins the right with the rest. Other processes go to either side.
func (n *nemesis) split(random dice, s *shard) (left, right []*process) {
	members := shuffled(random, s.members)
	left, right = slices.Clone(members[:len(members)/2]), members[len(members)/2:]
	for _, p := range except(n.processes(), members...) {
		if random.oneIn(2) {
			left = append(left, p)
		} else {
			right = append(right, p)
		}
	}
	return left, right
}

func between(senders, receivers []*process, callsOnly bool) (cuts []cut) {
	for _, from := range senders {
		for _, to := range receivers {
			cuts = append(cuts, cut{from, to, callsOnly})
		}
	}
	return cuts
}

func bothWays(left, right []*process) []cut {
	return append(between(left, right, false), between(right, left, false)...)
}
