// The network is a star. Each process has a namespace, and the enclosure routes between them. Clients are at the hub, so they
// reach every process whatever is cut.

package main

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
)

const hubIP = "192.0.2.254"

// A cut silently drops the packets that one process sends to another.
type cut struct {
	from, to *process
	// Only those of the connections that `from` opens, so that `to` can still call it and get answers.
	callsOnly bool
}

func (c cut) rules(verb string) []string {
	// The priorities differ, as deleting a rule would otherwise match the narrower ones too.
	rule := fmt.Sprintf("rule %s from %s to %s", verb, c.from.ip, c.to.ip)
	if !c.callsOnly {
		return []string{rule + " priority 1 blackhole"}
	}
	var rules []string
	for _, port := range []int{c.to.port, c.to.port + busPortOffset} {
		rules = append(rules, fmt.Sprintf("%s ipproto tcp dport %d priority 2 blackhole", rule, port))
	}
	return rules
}

// A network counts the partitions that need each cut, as they may overlap.
type network struct{ cuts map[cut]int }

func newNetwork(processes []*process) (*network, error) {
	if err := os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0); err != nil {
		return nil, err
	}
	hub := []string{"link set lo up"}
	for _, p := range processes {
		hub = append(hub,
			"netns add "+p.name,
			fmt.Sprintf("link add name %s type veth peer name eth0 netns %[1]s", p.name),
			fmt.Sprintf("address add %s peer %s dev %s", hubIP, p.ip, p.name),
			fmt.Sprintf("link set dev %s up", p.name))
	}
	if err := batch(exec.Command("ip", "-batch", "-"), hub); err != nil {
		return nil, err
	}
	for _, p := range processes {
		spoke := []string{
			"link set lo up",
			fmt.Sprintf("address add %s peer %s dev eth0", p.ip, hubIP),
			"link set eth0 up",
			"route add default via " + hubIP,
		}
		if err := batch(p.inNamespace("ip", "-batch", "-"), spoke); err != nil {
			return nil, err
		}
	}
	return &network{cuts: map[cut]int{}}, nil
}

func (n *network) sever(cuts []cut) error {
	var rules []string
	for _, c := range cuts {
		if n.cuts[c]++; n.cuts[c] == 1 {
			rules = append(rules, c.rules("add")...)
		}
	}
	return batch(exec.Command("ip", "-batch", "-"), rules)
}

func (n *network) mend(cuts []cut) error {
	var rules []string
	for _, c := range cuts {
		if n.cuts[c]--; n.cuts[c] == 0 {
			rules = append(rules, c.rules("delete")...)
		}
	}
	return batch(exec.Command("ip", "-batch", "-"), rules)
}

func batch(ip *exec.Cmd, lines []string) error {
	ip.Stdin = strings.NewReader(strings.Join(lines, "\n"))
	if output, err := ip.CombinedOutput(); err != nil {
		return fmt.Errorf("ip: %w: %s", err, output)
	}
	return nil
}
