"""Runs a cluster for one test of a client, with the steps `reshard` and `failover`.

Meanwhile the test writes to the keys `key:0` to `key:15`. The servers end with the input.
"""

from contextlib import ExitStack

from nodes import Node, free_port, kill_once_copied, serve

RANGES = [(0, 5460), (5461, 10922), (10923, 16383)]


class Member(Node):
    def __init__(self, cleanup: ExitStack) -> None:
        self.bus = free_port()
        options = f"--threads 2 --cluster-enabled yes --cluster-port {self.bus}"
        super().__init__(cleanup, options)
        self.id = self.ask("CLUSTER MYID")


def form(nodes: list[Member]) -> None:
    """The last node becomes the replica of the first."""
    for epoch, (node, (first, last)) in enumerate(zip(nodes, RANGES), 1):
        node.order(f"CLUSTER SET-CONFIG-EPOCH {epoch}")
        node.order(f"CLUSTER ADDSLOTSRANGE {first} {last}")
    for node in nodes[1:]:
        nodes[0].order(f"CLUSTER MEET 127.0.0.1 {node.port} {node.bus}")
    nodes[-1].wait_for(f"CLUSTER REPLICATE {nodes[0].id}", "OK")
    nodes[-1].wait_for("INFO replication", "master_link_status:up")
    for node in nodes:
        node.wait_for("CLUSTER NODES", "slave")
        node.wait_for("CLUSTER INFO", "cluster_state:ok")


def reshard(nodes: list[Member]) -> None:
    """Moves one slot key by key, until the client has been sent ASK, and then many in one step."""
    source, target, slot = nodes[0], nodes[1], nodes[0].ask("CLUSTER KEYSLOT key:0")
    source.wait_for("EXISTS key:0", "1")
    target.order(f"CLUSTER SETSLOT {slot} IMPORTING {source.id}")
    source.order(f"CLUSTER SETSLOT {slot} MIGRATING {target.id}")
    source.order(f"MIGRATE 127.0.0.1 {target.port} key:0 0 30000")
    source.wait_for("INFO errorstats", "errorstat_ASK")
    for node in (target, source):
        node.order(f"CLUSTER SETSLOT {slot} NODE {target.id}")
    nodes[2].order(f"CLUSTER MIGRATESLOTS SLOTSRANGE 10923 15000 NODE {source.id}")
    nodes[2].wait_for("CLUSTER GETSLOTMIGRATIONS", "success")


def failover(nodes: list[Member]) -> None:
    kill_once_copied(nodes[0], nodes[-1])
    # It is short only for now, or a loaded machine would fail nodes that are well.
    for node in nodes[1:]:
        node.order("CONFIG SET cluster-node-timeout 1000")
    nodes[-1].wait_for("ROLE", "master")
    for node in nodes[1:]:
        node.order("CONFIG SET cluster-node-timeout 15000")


def main() -> None:
    with ExitStack() as cleanup:
        nodes = [Member(cleanup) for _ in range(len(RANGES) + 1)]
        form(nodes)
        serve(nodes[1].port, {"reshard": lambda: reshard(nodes), "failover": lambda: failover(nodes)})


if __name__ == "__main__":
    main()
