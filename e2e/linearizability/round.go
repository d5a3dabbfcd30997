// A round forms a deployment, runs clients under faults, heals everything, reads every key and checks the history.

package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/anishathalye/porcupine"
)

// After the last fault is undone, the bound for writes to resume, then for all members to count, and then for the last reads.
const recoveryLimit = 30 * time.Second

type round struct {
	*deployment
	history  *history
	findings []finding
	report   []string
}

func playRound(opts options, plan plan) verdict {
	r := &round{deployment: newDeployment(opts, plan, &journal{start: time.Now()}), history: newHistory()}
	if err := furnishEnclosure(); err != nil {
		r.journal.fail(err)
	} else if err := r.start(); err != nil {
		r.journal.fail(fmt.Errorf("forming the deployment: %w", err))
	} else {
		r.play(plan.dice().fork())
	}
	return r.conclude()
}

func (r *round) play(random dice) {
	clients := newClients(r.deployment, r.history, random.fork())
	stopLoad := r.startLoad(clients)
	nemesis := newNemesis(r.deployment, r.history)
	r.journal.fail(r.awaitWrites())
	nemesis.run(random.fork())

	healed := r.journal.now()
	r.journal.note("all is healed")
	r.journal.fail(r.awaitWrites())
	resumed := r.journal.now() - healed
	if !r.opts.async {
		r.journal.fail(await(recoveryLimit, r.whole))
	}
	stopLoad()
	r.journal.fail(r.readEverything(clients[0]))

	r.findings = checkAll(r.history.objects)
	tally := newTally(r.deployment, r.history.objects)
	r.journal.fail(tally.sufficient(nemesis.movesSlots()))
	r.report = []string{
		fmt.Sprintf("%v; writes resumed in %v", tally, resumed.Round(time.Millisecond)),
		"faults: " + counts(nemesis.caused),
		"errors: " + counts(tally.errors),
	}
}

func (r *round) startLoad(clients []*client) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var load sync.WaitGroup
	for _, c := range clients {
		load.Go(func() { c.run(ctx) })
	}
	for _, server := range r.servers {
		reader := observer{deployment: r.deployment, history: r.history, server: server, client: replicaReader}
		listener := observer{deployment: r.deployment, history: r.history, server: server, client: subscriber}
		load.Go(func() { observe(ctx, reader, (*observer).readCounters) })
		load.Go(func() { observe(ctx, listener, (*observer).listen) })
	}
	return func() {
		cancel()
		load.Wait()
	}
}

func (r *round) awaitWrites() error {
	since := r.journal.now()
	return await(recoveryLimit, func() error {
		writers := r.history.writers(since)
		for _, tag := range r.tags() {
			if len(writers[tag]) == 0 {
				return fmt.Errorf("no write to {%s} has succeeded with no fault in force", tag)
			}
		}
		return nil
	})
}

// readEverything goes on past a key that cannot be read, as the others may show a violation.
func (r *round) readEverything(reader *client) error {
	unread := slices.Clone(r.history.objects)
	return await(recoveryLimit, func() (last error) {
		down := map[string]bool{}
		unread = slices.DeleteFunc(unread, func(o *object) bool {
			if down[o.tag] {
				return false
			}
			if err := reader.read(o); err != nil {
				down[o.tag], last = true, fmt.Errorf("the last read of %w", err)
			}
			return !down[o.tag]
		})
		return last
	})
}

// conclude prints the round's report in one piece, as another may run beside it.
func (r *round) conclude() verdict {
	keys := map[porcupine.CheckResult][]string{}
	for _, f := range r.findings {
		keys[f.result] = append(keys[f.result], f.object.key)
	}
	if unchecked := keys[porcupine.Unknown]; len(unchecked) > 0 {
		r.journal.fail(fmt.Errorf("the checker timed out on %v", unchecked))
	}
	_, failures := r.journal.read()
	result, title := passed, "linearizable"
	if len(failures) > 0 {
		result, title = failed, "FAILED"
	}
	if illegal := keys[porcupine.Illegal]; len(illegal) > 0 {
		result, title = violated, "NOT LINEARIZABLE"
		failures = append(failures, fmt.Sprintf("%d objects have illegal histories, such as %s", len(illegal), illegal[0]))
	}
	for _, failure := range failures {
		r.report = append(r.report, strings.Split(failure, "\n")...)
	}
	if r.opts.async && result == violated {
		title = "not linearizable, as expected under async"
	} else if result != passed {
		folder, err := r.keepEvidence()
		r.report = append(r.report, fmt.Sprintf("REDSHANK_SEED=%d; the evidence is in %s", r.plan.seed, folder))
		if err != nil {
			r.report = append(r.report, "some of it is missing: "+err.Error())
		}
	}
	fmt.Printf("%v: %s\n  %s\n", r.plan, title, strings.Join(r.report, "\n  "))
	return result
}
