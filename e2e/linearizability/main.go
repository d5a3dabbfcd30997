// Linearizability runs real servers under faults, and has Porcupine check what their clients saw.
//
// A run is a series of rounds. Each has a seed, a new deployment, and a process of its own in new namespaces.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
)

type options struct {
	server, faketime, evidence string
	async                      bool
	total, round               time.Duration
	without                    []string
	threads                    int
}

// A verdict is the exit status of a round's process. Go itself exits with 2 on a panic.
type verdict int

const (
	passed   verdict = 0
	failed   verdict = 1
	violated verdict = 3
)

// How many rounds `durability async` gets to show a violation.
const asyncAttempts = 3

func main() {
	opts := parseOptions()
	if topology, seed, ok := enclosedRound(); ok {
		os.Exit(int(playRound(opts, newPlan(topology, seed, opts.threads))))
	}
	if err := run(opts, flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "linearizability:", err)
		os.Exit(1)
	}
}

func parseOptions() (opts options) {
	flag.StringVar(&opts.server, "server", "", "the server's binary")
	flag.StringVar(&opts.faketime, "faketime", "", "the library libfaketimeMT")
	flag.StringVar(&opts.evidence, "evidence", "", "where a failed round leaves its folder")
	flag.BoolVar(&opts.async, "async", false, "run with `durability async`, and pass only if a violation is found")
	flag.DurationVar(&opts.total, "for", 0, "begin new rounds for this long; by default there is one")
	flag.DurationVar(&opts.round, "round", 30*time.Second, "how long a round's faults go on")
	flag.IntVar(&opts.threads, "threads", 0, "the workers of each server; by default the seed picks 1, 2, 4 or 16")
	flag.Func("without", "faults to leave out, with commas between: "+strings.Join(faultNames(), ", "), func(list string) error {
		for name := range strings.SplitSeq(list, ",") {
			if !slices.Contains(faultNames(), name) {
				return fmt.Errorf("no fault is named %q", name)
			}
			opts.without = append(opts.without, name)
		}
		return nil
	})
	flag.Parse()
	return opts
}

// run tests the topologies side by side.
func run(opts options, topologies []string) error {
	unknown := func(name string) bool { return name != "sentinel" && name != "cluster" }
	if len(topologies) == 0 || slices.ContainsFunc(topologies, unknown) {
		return errors.New("name the topologies after the flags: sentinel, cluster or both")
	}
	if _, err := os.Stat(opts.server); err != nil {
		return fmt.Errorf("%w; build the server, or name it in REDSHANK_SERVER", err)
	}
	seed := uint64(time.Now().UnixMilli())
	if text := os.Getenv("REDSHANK_SEED"); text != "" {
		var err error
		if seed, err = strconv.ParseUint(text, 10, 64); err != nil {
			return fmt.Errorf("REDSHANK_SEED: %w", err)
		}
	}
	series := expectNoViolation
	if opts.async {
		series = expectViolation
	}
	results := make(chan error)
	for _, topology := range topologies {
		go func() { results <- series(opts, topology, seed) }()
	}
	var err error
	for range topologies {
		err = errors.Join(err, <-results)
	}
	return err
}

func expectNoViolation(opts options, topology string, seed uint64) error {
	var failures error
	for end := time.Now().Add(opts.total); ; seed++ {
		if enclose(opts, topology, seed) != passed {
			failures = errors.Join(failures, fmt.Errorf("%s failed with REDSHANK_SEED=%d", topology, seed))
		}
		if time.Now().After(end) {
			return failures
		}
	}
}

func expectViolation(opts options, topology string, seed uint64) error {
	for attempt := range uint64(asyncAttempts) {
		if enclose(opts, topology, seed+attempt) == violated {
			return nil
		}
	}
	return fmt.Errorf("%s: %d rounds from REDSHANK_SEED=%d found no violation under async", topology, asyncAttempts, seed)
}
