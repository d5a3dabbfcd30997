// A plan is what a seed decides about a round's deployment. The seed also decides the faults and the requests, but not their timing.

package main

import (
	"fmt"
	"math/rand/v2"
	"time"
)

// A disk is a value of `appendfsync`, or noDisk.
type disk string

const noDisk disk = "none"

type plan struct {
	topology  string
	seed      uint64
	disk      disk
	shardSize int
	threads   int
	// A small backlog makes a replica that was away need a full sync.
	backlog string
}

func newPlan(topology string, seed uint64, threads int) plan {
	p := plan{topology: topology, seed: seed, shardSize: 3}
	random := p.dice()
	p.disk = []disk{noDisk, "always", "everysec"}[seed%3]
	p.threads = pick(random, 1, 2, 4, 16)
	if threads > 0 {
		p.threads = threads
	}
	p.backlog = pick(random, "16kb", "10mb")
	if topology == "sentinel" {
		p.shardSize = pick(random, 3, 3, 5)
	}
	return p
}

func (p plan) String() string {
	return fmt.Sprintf("%s %d (members %d, disk %s, threads %d, backlog %s)", p.topology, p.seed, p.shardSize, p.disk, p.threads, p.backlog)
}

func (p plan) serverSettings(async bool) []string {
	settings := []string{
		`save ""`, "repl-diskless-sync-delay 0", "shutdown-timeout 2",
		fmt.Sprint("threads ", p.threads), "repl-backlog-size " + p.backlog,
	}
	if p.disk != noDisk {
		settings = append(settings, "appendonly yes", "appendfsync "+string(p.disk))
	}
	if !async {
		settings = append(settings, "durability quorum")
	}
	return settings
}

// dice are for one goroutine.
type dice struct{ *rand.Rand }

func (p plan) dice() dice { return dice{rand.New(rand.NewPCG(p.seed, 0))} }

// fork makes dice whose use does not change what these give next.
func (d dice) fork() dice { return dice{rand.New(rand.NewPCG(d.Uint64(), d.Uint64()))} }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

func (d dice) millis(least, most int) time.Duration {
	return time.Duration(least+d.IntN(most-least+1)) * time.Millisecond
}

func pick[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

func shuffled[T any](d dice, items []T) []T {
	result := make([]T, len(items))
	for i, j := range d.Perm(len(items)) {
		result[i] = items[j]
	}
	return result
}
