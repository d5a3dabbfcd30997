// A deployment is a round's processes, and what is the same for both topologies: shards, and how to tell their health.

package main

import (
	"fmt"
	"slices"
	"strconv"
	"time"
)

// A topology is what differs between Sentinel and Cluster.
type topology interface {
	// form starts the processes and introduces them to each other.
	form() error
	// tags are the hash tags of the clients' keys.
	tags() []string
	// locate asks any process which server has a tag. The answer may be out of date.
	locate(random dice, tag string) (*process, error)
	// switchover asks for a planned change of the shard's primary.
	switchover(random dice, s *shard) (request command, asked *process)
}

const formLimit = 40 * time.Second

// A shard's members never change.
type shard struct{ members []*process }

type deployment struct {
	topology
	plan      plan
	opts      options
	journal   *journal
	network   *network
	shards    []*shard
	servers   []*process
	sentinels []*process
}

func newDeployment(opts options, plan plan, journal *journal) *deployment {
	d := &deployment{plan: plan, opts: opts, journal: journal}
	if plan.topology == "cluster" {
		d.topology = newCluster(d)
	} else {
		d.topology = newSentinelGroup(d)
	}
	return d
}

// newProcess puts the last part of the address in the name, so that logs are easy to follow.
func (d *deployment) newProcess(kind string, host, port int) *process {
	return &process{name: fmt.Sprint(kind, host), ip: fmt.Sprint("192.0.2.", host), port: port, opts: d.opts, journal: d.journal}
}

func (d *deployment) addShard() {
	s := &shard{}
	for i := range d.plan.shardSize {
		s.members = append(s.members, d.newProcess("server", 10*(len(d.shards)+1)+i+1, serverPort))
	}
	d.shards, d.servers = append(d.shards, s), append(d.servers, s.members...)
}

func (d *deployment) processes() []*process { return slices.Concat(d.servers, d.sentinels) }

func (d *deployment) start() (err error) {
	if d.network, err = newNetwork(d.processes()); err != nil {
		return err
	}
	if err := d.form(); err != nil {
		return err
	}
	return await(formLimit, d.whole)
}

func launch(p *process, settings ...string) error {
	if err := p.install(settings...); err != nil {
		return err
	}
	if err := p.start(); err != nil {
		return err
	}
	return p.awaitListening()
}

func (d *deployment) serverAt(address string) (*process, error) {
	for _, server := range d.servers {
		if server.address() == address {
			return server, nil
		}
	}
	return nil, fmt.Errorf("no server is at %q", address)
}

// shardOf is nil for a sentinel.
func (d *deployment) shardOf(p *process) *shard {
	for _, s := range d.shards {
		if slices.Contains(s.members, p) {
			return s
		}
	}
	return nil
}

// primary is the running member that serves, or else one that claims to be a primary, or nil.
func (s *shard) primary() (claimant *process) {
	for _, member := range only(running, s.members) {
		info, _ := member.info()
		if info["quorum_state"] == "serving" {
			return member
		}
		if info["role"] == "master" {
			claimant = member
		}
	}
	return claimant
}

// margin is how many more members the shard's primary says that it can lose.
func (s *shard) margin() (int, error) {
	primary := s.primary()
	if primary == nil {
		return 0, fmt.Errorf("none of %v is a primary", s.members)
	}
	info, err := primary.info()
	if err != nil {
		return 0, err
	}
	margin, err := strconv.Atoi(info["quorum_margin"])
	if err != nil {
		return 0, fmt.Errorf("%s has no margin, in the state %q", primary, info["quorum_state"])
	}
	return margin, nil
}

// whole says why not, unless each shard has one primary that all the others follow, and every member counts.
func (d *deployment) whole() error {
	for _, s := range d.shards {
		if err := s.linked(); err != nil {
			return err
		}
		if d.opts.async {
			continue
		}
		if err := allCount(s.members); err != nil {
			return err
		}
		if margin, err := s.margin(); err != nil {
			return err
		} else if margin != (len(s.members)-1)/2 {
			return fmt.Errorf("%v have a margin of %d", s.members, margin)
		}
	}
	return nil
}

func (s *shard) linked() error {
	var primaries []*process
	for _, member := range s.members {
		info, err := member.info()
		switch {
		case err != nil:
			return err
		case info["role"] == "master":
			primaries = append(primaries, member)
		case info["master_link_status"] != "up":
			return fmt.Errorf("%s has no link to %s", member, info["master_host"])
		}
	}
	if len(primaries) != 1 {
		return fmt.Errorf("the primaries of %v are %v", s.members, primaries)
	}
	return nil
}

func allCount(members []*process) error {
	for _, member := range members {
		if info, err := member.info(); err != nil {
			return err
		} else if info["quorum_counts"] != "1" {
			return fmt.Errorf("%s does not count, in the state %q", member, info["quorum_state"])
		}
	}
	return nil
}

func only(wanted condition, processes []*process) []*process {
	return slices.DeleteFunc(slices.Clone(processes), func(p *process) bool { return p.condition != wanted })
}

func except(processes []*process, unwanted ...*process) []*process {
	return slices.DeleteFunc(slices.Clone(processes), func(p *process) bool { return slices.Contains(unwanted, p) })
}
