package main

import (
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

func did(v verb, value, reply string) operation {
	return operation{input: input{verb: v, value: value}, outcome: done, reply: reply}
}

func mayHave(v verb, value string) operation {
	return operation{input: input{verb: v, value: value}, outcome: unknown}
}

func didNot(v verb, value string) operation {
	return operation{input: input{verb: v, value: value}, outcome: refused, reply: "NOQUORUM"}
}

func (op operation) expecting(first, second string) operation {
	op.expected = state{first: first, second: second}
	return op
}

// slowly makes the operation overlap the next one.
func (op operation) slowly() operation {
	op.ended = 15
	return op
}

func expect(t *testing.T, wanted porcupine.CheckResult, histories map[string][]operation) {
	for name, operations := range histories {
		for i := range operations {
			operations[i].began = time.Duration(10 * i)
			operations[i].ended += operations[i].began + 1
		}
		result := porcupine.Ok
		for _, f := range checkAll([]*object{{operations: operations}}) {
			result = f.result
		}
		if result != wanted {
			t.Errorf("%s: the history is %v, and must be %v", name, result, wanted)
		}
	}
}

func TestWhatOneServerCouldDoIsLegal(t *testing.T) {
	expect(t, porcupine.Ok, map[string][]operation{
		"a read during a write sees the old value": {did(set, "a", "OK").slowly(), did(get, "", null), did(get, "", "a")},
		"a read during a write sees the new value": {did(set, "a", "OK").slowly(), did(get, "", "a")},
		"compare-and-set needs the value": {
			did(compareAndSet, "x", null).expecting(null, ""), did(set, "a", "OK"), did(compareAndSet, "b", null).expecting("z", ""),
			did(compareAndSet, "c", "OK").expecting("a", ""), did(get, "", "c"),
		},
		"an unknown write never happens":   {mayHave(increment, ""), did(increment, "", "1"), did(get, "", "1")},
		"an unknown write happens late":    {mayHave(set, "a"), did(set, "b", "OK"), did(get, "", "b"), did(get, "", "a")},
		"an unknown read says nothing":     {did(set, "a", "OK"), mayHave(get, "")},
		"a refused write leaves no trace":  {didNot(increment, ""), did(get, "", null)},
		"a replica is behind":              {did(increment, "", "1"), did(increment, "", "2"), did(sight, "1", "true")},
		"a replica shows an unknown write": {mayHave(increment, ""), did(sight, "1", "true"), did(get, "", "1")},
		"a queue keeps its order": {
			did(getList, "", "[]"), did(push, "a", "1"), did(push, "b", "2"), did(getList, "", "[a b]"),
			did(pop, "", "a"), did(pop, "", "b"), did(pop, "", null),
		},
		"an unknown pop takes an item": {did(push, "a", "1"), mayHave(pop, ""), did(getList, "", "[]")},
		"a pair changes as one": {
			did(swapPair, "a", "[nil nil]"), did(compareAndSetPair, "b", "[OK OK]").expecting("a", "a"),
			did(shiftPair, "c", "[b b]"), did(getPair, "", "[c b]"),
		},
	})
}

func TestWhatAFailoverCouldBreakIsIllegal(t *testing.T) {
	expect(t, porcupine.Illegal, map[string][]operation{
		"a stale read":                   {did(set, "a", "OK"), did(set, "b", "OK"), did(get, "", "a")},
		"a lost increment":               {did(increment, "", "1"), did(increment, "", "1")},
		"a refused write that happened":  {didNot(set, "a"), did(get, "", "a")},
		"an unknown write twice":         {mayHave(increment, ""), did(get, "", "2")},
		"an unknown write before it was": {did(get, "", "a"), mayHave(set, "a")},
		"a read of what is then lost":    {mayHave(set, "a"), did(get, "", "a"), did(get, "", null)},
		"a sight of what is then lost":   {mayHave(increment, ""), did(sight, "1", "true"), did(increment, "", "1")},
		"a sight of a refused write":     {didNot(increment, ""), did(sight, "1", "true")},
		"two winners of compare-and-set": {
			did(set, "a", "OK"), did(compareAndSet, "b", "OK").expecting("a", "").slowly(), did(compareAndSet, "c", "OK").expecting("a", ""),
		},
		"an item popped twice": {did(push, "a", "1"), did(pop, "", "a"), did(pop, "", "a")},
		"an item out of order": {did(push, "a", "1"), did(push, "b", "2"), did(pop, "", "b")},
		"a lost item":          {did(push, "a", "1"), did(getList, "", "[]")},
		"half a transaction":   {mayHave(swapPair, "a"), did(getPair, "", "[a nil]")},
		"half a script":        {did(shiftPair, "a", "[nil nil]"), mayHave(shiftPair, "b"), did(getPair, "", "[b nil]")},
		"WATCH misses a change": {
			did(swapPair, "a", "[nil nil]"), did(compareAndSetPair, "b", "[OK OK]").expecting(null, null),
		},
	})
}
