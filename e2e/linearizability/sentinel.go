// The Sentinel topology: one shard, joined with plain `replicaof`, and three sentinels.

package main

import (
	"fmt"
)

const groupName = "shard"

type sentinelGroup struct{ *deployment }

func newSentinelGroup(d *deployment) sentinelGroup {
	d.addShard()
	for i := range 3 {
		d.sentinels = append(d.sentinels, d.newProcess("sentinel", 101+i, sentinelPort))
	}
	return sentinelGroup{d}
}

func (g sentinelGroup) tags() []string { return []string{"a"} }

func (g sentinelGroup) form() error {
	first := g.servers[0]
	for _, server := range g.servers {
		settings := g.plan.serverSettings(g.opts.async)
		if server != first {
			settings = append(settings, fmt.Sprintf("replicaof %s %d", first.ip, first.port))
		}
		if err := launch(server, settings...); err != nil {
			return err
		}
	}
	// A sentinel that starts before the replicas have synced learns of them only seconds later.
	if err := await(formLimit, g.shards[0].linked); err != nil {
		return err
	}
	for _, sentinel := range g.sentinels {
		err := launch(sentinel,
			fmt.Sprintf("sentinel monitor %s %s %d 2", groupName, first.ip, first.port),
			"sentinel down-after-milliseconds "+groupName+" 1000",
			"sentinel failover-timeout "+groupName+" 4000")
		if err != nil {
			return err
		}
	}
	return await(formLimit, g.acquainted)
}

func (g sentinelGroup) acquainted() error {
	for _, sentinel := range g.sentinels {
		for subject, all := range map[string][]*process{"REPLICAS": g.servers, "SENTINELS": g.sentinels} {
			if known, err := sentinel.ask("SENTINEL", subject, groupName); err != nil {
				return err
			} else if len(known.items) != len(all)-1 {
				return fmt.Errorf("%s knows %d %s", sentinel, len(known.items), subject)
			}
		}
	}
	return nil
}

func (g sentinelGroup) locate(random dice, _ string) (*process, error) {
	answer, err := pick(random, g.sentinels...).ask("SENTINEL", "GET-MASTER-ADDR-BY-NAME", groupName)
	if err != nil {
		return nil, err
	}
	if len(answer.items) != 2 {
		return nil, fmt.Errorf("a sentinel names the primary %q", answer.text)
	}
	return g.serverAt(answer.items[0].text + ":" + answer.items[1].text)
}

func (g sentinelGroup) switchover(random dice, _ *shard) (command, *process) {
	request := command{"SENTINEL", "FAILOVER", groupName}
	return pick(random, request, append(request, "COORDINATED")), pick(random, g.sentinels...)
}
