// The Cluster topology: three shards of three, among which the slots of the clients' keys move.

package main

import (
	"fmt"
	"strconv"
	"strings"
)

const slotCount = 16384

type cluster struct {
	*deployment
	ids map[*process]string
}

func newCluster(d *deployment) cluster {
	for range 3 {
		d.addShard()
	}
	return cluster{d, map[*process]string{}}
}

// Each shard begins with one of these.
func (c cluster) tags() []string { return []string{"b", "c", "a"} }

func (c cluster) form() error {
	settings := append(c.plan.serverSettings(c.opts.async),
		"cluster-enabled yes", "cluster-node-timeout 1000", "cluster-require-full-coverage no",
		"cluster-allow-replica-migration no", "cluster-replica-validity-factor 0")
	for _, server := range c.servers {
		if err := launch(server, settings...); err != nil {
			return err
		}
		id, err := server.ask("CLUSTER", "MYID")
		if err != nil {
			return err
		}
		c.ids[server] = id.text
	}
	for _, step := range []func() error{c.assignSlots, c.meet, c.replicate} {
		if err := step(); err != nil {
			return err
		}
	}
	return await(formLimit, c.agreed)
}

func (c cluster) assignSlots() error {
	for i, s := range c.shards {
		first, last := i*slotCount/len(c.shards), (i+1)*slotCount/len(c.shards)-1
		if _, err := s.members[0].ask("CLUSTER", "ADDSLOTSRANGE", strconv.Itoa(first), strconv.Itoa(last)); err != nil {
			return err
		}
	}
	return nil
}

func (c cluster) meet() error {
	for _, server := range c.servers[1:] {
		if _, err := server.ask("CLUSTER", "MEET", c.servers[0].ip, strconv.Itoa(serverPort)); err != nil {
			return err
		}
	}
	return nil
}

func (c cluster) replicate() error {
	for _, s := range c.shards {
		for _, replica := range s.members[1:] {
			err := await(formLimit, func() error {
				_, err := replica.ask("CLUSTER", "REPLICATE", c.ids[s.members[0]])
				return err
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// agreed says why not, unless every node is up and knows every replica.
func (c cluster) agreed() error {
	for _, server := range c.servers {
		info, err := server.fields("CLUSTER", "INFO")
		if err != nil {
			return err
		}
		nodes, err := server.ask("CLUSTER", "NODES")
		if err != nil {
			return err
		}
		if info["cluster_state"] != "ok" || strings.Count(nodes.text, "slave") != len(c.servers)-len(c.shards) {
			return fmt.Errorf("%s is in the state %s, with the nodes\n%s", server, info["cluster_state"], nodes.text)
		}
	}
	return nil
}

func (c cluster) locate(random dice, tag string) (*process, error) {
	server := pick(random, c.servers...)
	answer, err := server.ask("EXISTS", "{"+tag+"}")
	if words := strings.Fields(answer.text); len(words) == 3 && words[0] == "MOVED" {
		return c.serverAt(words[2])
	}
	return server, err
}

func (c cluster) switchover(random dice, s *shard) (command, *process) {
	request := command{"CLUSTER", "FAILOVER"}
	return pick(random, request, append(request, "FORCE"), append(request, "TAKEOVER")), pick(random, except(s.members, s.primary())...)
}

// moveSlot begins to move a tag's slot to another shard. If one is given, that shard is the source or else the target.
func (c cluster) moveSlot(random dice, involved *shard) error {
	tag := pick(random, c.tags()...)
	source, err := c.locate(random, tag)
	if err != nil {
		return err
	}
	candidates := except(c.servers, c.shardOf(source).members...)
	if involved != nil && involved != c.shardOf(source) {
		candidates = involved.members
	}
	slot, err := source.ask("CLUSTER", "KEYSLOT", tag)
	if err != nil {
		return err
	}
	// The source refuses those that it takes for replicas.
	for _, target := range shuffled(random, candidates) {
		if _, err = source.ask("CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", slot.text, slot.text, "NODE", c.ids[target]); err == nil {
			c.journal.note("move slot %s {%s} from %s to %s", slot.text, tag, source, target)
			break
		}
	}
	return err
}
