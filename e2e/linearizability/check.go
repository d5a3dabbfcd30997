// The check has Porcupine look for an order of each object's operations that the model and the clock both allow.

package main

import (
	"time"

	"github.com/anishathalye/porcupine"
)

// For all of a round's objects together.
const checkLimit = time.Minute

// A finding is an object whose history is illegal, or could not be checked in time.
type finding struct {
	object *object
	result porcupine.CheckResult
}

func checkAll(objects []*object) (findings []finding) {
	deadline := time.Now().Add(checkLimit)
	for _, o := range objects {
		// To Porcupine, a limit of 0 is none.
		limit := max(time.Until(deadline)/2, 50*time.Millisecond)
		if result := porcupine.CheckOperationsTimeout(model, forPorcupine(o.operations), limit); result != porcupine.Ok {
			findings = append(findings, finding{o, result})
		}
	}
	return findings
}

// forPorcupine has each unknown write return after everything else. Placed last, it has never happened.
func forPorcupine(operations []operation) (converted []porcupine.Operation) {
	var end time.Duration
	for _, op := range operations {
		end = max(end, op.ended+1)
	}
	// The visualization has a row for each client, and needs one more for each operation that never returns.
	type row struct{ client, unknown int }
	rows := map[row]int{}
	for i, op := range operations {
		if !op.matters() {
			continue
		}
		r := row{client: op.client}
		if op.outcome == unknown {
			op.ended, r.unknown = end, i+1
		}
		if _, known := rows[r]; !known {
			rows[r] = len(rows)
		}
		converted = append(converted, porcupine.Operation{ClientId: rows[r], Input: op, Call: int64(op.began), Return: int64(op.ended)})
	}
	return converted
}
