// The evidence of a failed round is a folder outside the enclosure.

package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/anishathalye/porcupine"
)

// One fault often spoils many objects in the same way.
const findingsKept = 8

func (r *round) keepEvidence() (folder string, err error) {
	if folder, err = os.MkdirTemp(r.opts.evidence, fmt.Sprintf("%s-%d-", r.plan.topology, r.plan.seed)); err != nil {
		return "", err
	}
	write := func(name, text string) {
		err = errors.Join(err, os.WriteFile(filepath.Join(folder, name), []byte(text), 0o644))
	}
	write("report.txt", fmt.Sprintf("%v\n%s\n", r.plan, strings.Join(r.report, "\n")))
	write("status.txt", r.status())
	err = errors.Join(err, stopAll(syscall.SIGKILL, only(running, r.processes())...))
	err = errors.Join(err, os.CopyFS(filepath.Join(folder, "files"), os.DirFS(scratch)))

	all, _ := r.journal.read()
	faults := slices.DeleteFunc(slices.Clone(all), func(e entry) bool { return e.source != testSource })
	write("timeline.log", formatEntries(all))
	write("faults.log", formatEntries(faults))
	for _, f := range r.findings[:min(len(r.findings), findingsKept)] {
		name := strings.NewReplacer("{", "", "}", "-").Replace(f.object.key)
		_, search := porcupine.CheckOperationsVerbose(model, forPorcupine(f.object.operations), 3*time.Second)
		write(name+".txt", formatOperations(f.object.operations, search))
		search.AddAnnotations(annotations(faults))
		err = errors.Join(err, porcupine.VisualizePath(model, search, filepath.Join(folder, name+".html")))
	}
	return folder, err
}

// status is what each process says of itself at the end.
func (r *round) status() string {
	var text strings.Builder
	for _, p := range only(running, r.processes()) {
		questions := []command{{"INFO", "replication"}}
		if p.isSentinel() {
			questions = []command{{"SENTINEL", "MASTER", groupName}, {"SENTINEL", "REPLICAS", groupName}}
		} else if len(r.sentinels) == 0 {
			questions = append(questions, command{"CLUSTER", "NODES"}, command{"CLUSTER", "GETSLOTMIGRATIONS"})
		}
		for _, question := range questions {
			answer, err := p.ask(question...)
			if err != nil {
				answer.text = err.Error()
			}
			fmt.Fprintf(&text, "== %s %v\n%s\n", p, question, strings.ReplaceAll(answer.text, "\r", ""))
		}
	}
	return text.String()
}

func formatEntries(entries []entry) string {
	var text strings.Builder
	for _, e := range entries {
		fmt.Fprintf(&text, "%8.3f %-11s %s\n", e.at.Seconds(), e.source, e.text)
	}
	return text.String()
}

// formatOperations has the refused ones too. It marks with `!` those that are not in the longest legal order.
func formatOperations(operations []operation, search porcupine.LinearizationInfo) string {
	var longest []porcupine.Operation
	for _, order := range slices.Concat(search.PartialLinearizationsOperations()...) {
		if len(order) > len(longest) {
			longest = order
		}
	}
	placed := map[time.Duration]bool{}
	for _, op := range longest {
		placed[time.Duration(op.Call)] = true
	}
	var text strings.Builder
	for _, op := range operations {
		mark := " "
		if op.matters() && !placed[op.began] {
			mark = "!"
		}
		fmt.Fprintf(&text, "%s %8.4f %8.4f client %2d %v\n", mark, op.began.Seconds(), op.ended.Seconds(), op.client, op)
	}
	return text.String()
}

func annotations(faults []entry) (all []porcupine.Annotation) {
	for _, e := range faults {
		word, _, _ := strings.Cut(e.text, " ")
		all = append(all, porcupine.Annotation{Tag: "faults", Start: int64(e.at), Description: word, Details: e.text})
	}
	return all
}
