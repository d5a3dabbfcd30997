// The tally shows that a round has tested something: a history in which nothing succeeds is linearizable too.

package main

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// The least that must be done of each workload's writes and reads, and of each kind of observer's sightings.
const fairCount = 20

type tally struct {
	outcomes map[outcome]int
	// Operations that were done, by their kind.
	kinds map[string]int
	// Error replies, by their first word.
	errors map[string]int
	// How often a shard's writes went on at another member, and a tag's in another shard.
	failovers, moves int
}

func newTally(d *deployment, objects []*object) tally {
	t := tally{outcomes: map[outcome]int{}, kinds: map[string]int{}, errors: map[string]int{}}
	type write struct {
		operation
		tag string
	}
	var writes []write
	for _, o := range objects {
		for _, op := range o.operations {
			t.count(o.workload, op)
			if op.outcome == done && op.verb.writes() {
				writes = append(writes, write{op, o.tag})
			}
		}
	}
	slices.SortFunc(writes, func(a, b write) int { return int(a.ended - b.ended) })
	primaries, owners := map[*shard]*process{}, map[string]*shard{}
	for _, w := range writes {
		s := d.shardOf(w.server)
		if primaries[s] != nil && primaries[s] != w.server {
			t.failovers++
		}
		if owners[w.tag] != nil && owners[w.tag] != s {
			t.moves++
		}
		primaries[s], owners[w.tag] = w.server, s
	}
	return t
}

func (t tally) count(w *workload, op operation) {
	if op.verb != sight {
		t.outcomes[op.outcome]++
	}
	switch code, _, _ := strings.Cut(op.reply, " "); {
	case op.outcome == refused && code == strings.ToUpper(code):
		t.errors[code]++
	case op.outcome != done:
	case op.client == replicaReader:
		t.kinds["replica reads"]++
	case op.client == subscriber:
		t.kinds["messages"]++
	case op.verb.writes():
		t.kinds[w.name+" writes"]++
	default:
		t.kinds[w.name+" reads"]++
	}
}

func (t tally) sufficient(movesSlots bool) (err error) {
	kinds := []string{"replica reads", "messages"}
	for _, w := range workloads {
		kinds = append(kinds, w.name+" writes", w.name+" reads")
	}
	for _, kind := range kinds {
		if t.kinds[kind] < fairCount {
			err = errors.Join(err, fmt.Errorf("only %d %s succeeded", t.kinds[kind], kind))
		}
	}
	if t.failovers == 0 {
		err = errors.Join(err, errors.New("no primary changed"))
	}
	if movesSlots && t.moves == 0 {
		err = errors.Join(err, errors.New("no slot moved"))
	}
	return err
}

func (t tally) String() string {
	return fmt.Sprintf("%s; %d changes of primary, %d slot moves", counts(t.outcomes), t.failovers, t.moves)
}

func counts[K ~string](table map[K]int) string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(table)) {
		parts = append(parts, fmt.Sprint(table[name], " ", name))
	}
	return strings.Join(parts, ", ")
}
