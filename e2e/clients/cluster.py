"""Runs a cluster for one test of a client, and disturbs it on request.

It prints the port of a node, and then answers each line of its input, `reshard` or `failover`, with `done`.
Meanwhile the test writes to the keys `key:0` to `key:15`. The servers end with the input.
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack

RANGES = [(0, 5460), (5461, 10922), (10923, 16383)]


def until(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 45
    while not holds():
        if time.monotonic() > deadline:
            sys.exit(f"timed out waiting until {what}")
        time.sleep(0.02)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


class Node:
    def __init__(self, cleanup: ExitStack) -> None:
        self.port, self.bus = free_port(), free_port()
        options = (
            f"--port {self.port} --cluster-port {self.bus} --bind 127.0.0.1 --threads 2 --cluster-enabled yes "
            "--cluster-node-timeout 1000 --repl-diskless-sync-delay 0"
        )
        folder = cleanup.enter_context(tempfile.TemporaryDirectory())
        command = [os.environ["REDSHANK_SERVER"], *options.split(), "--save", ""]
        self.process = cleanup.enter_context(subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL))
        cleanup.callback(self.process.kill)
        until("the server answers", lambda: self.ask("PING") == "PONG")
        self.id = self.ask("CLUSTER MYID")

    def ask(self, line: str) -> str:
        command = ["redis-cli", "-h", "127.0.0.1", "-p", str(self.port), *line.split()]
        return subprocess.run(command, capture_output=True, text=True, timeout=45, check=False).stdout.strip()

    def order(self, line: str) -> None:
        if (reply := self.ask(line)) != "OK":
            sys.exit(f"{line}: {reply}")

    def wait_for(self, line: str, text: str) -> None:
        until(f"{line} shows {text}", lambda: text in self.ask(line))

    def offset(self) -> str:
        return self.ask("INFO replication").split("master_repl_offset:")[1].split()[0]


def form(nodes: list[Node]) -> None:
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


def reshard(nodes: list[Node]) -> None:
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


def failover(nodes: list[Node]) -> None:
    """Kills a primary once its replica has all that it acknowledged."""
    primary, replica = nodes[0], nodes[-1]
    primary.order("CLIENT PAUSE 60000 WRITE")
    until("the replica has caught up", lambda: replica.offset() == primary.offset())
    primary.process.kill()
    replica.wait_for("ROLE", "master")


def main() -> None:
    with ExitStack() as cleanup:
        nodes = [Node(cleanup) for _ in range(len(RANGES) + 1)]
        form(nodes)
        print(nodes[1].port, flush=True)
        for line in sys.stdin:
            {"reshard": reshard, "failover": failover}[line.strip()](nodes)
            print("done", flush=True)


if __name__ == "__main__":
    main()
