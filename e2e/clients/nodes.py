"""Servers for one test of a client, which disturbs them through this program's input while it writes."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path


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
    def __init__(self, cleanup: ExitStack, options: str, file: str = "") -> None:
        self.port = free_port()
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        (folder / "node.conf").write_text(f'port {self.port}\nbind 127.0.0.1\nsave ""\n{file}')
        command = [os.environ["REDSHANK_SERVER"], "node.conf", "--repl-diskless-sync-delay", "0", *options.split()]
        self.process = cleanup.enter_context(subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL))
        cleanup.callback(self.process.kill)
        until("the server answers", lambda: self.ask("PING") == "PONG")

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


def kill_once_copied(primary: Node, replica: Node) -> None:
    """Kills a primary once its replica has all that it acknowledged."""
    primary.order("CLIENT PAUSE 60000 WRITE")
    until("the replica has caught up", lambda: replica.offset() == primary.offset())
    primary.process.kill()


def serve(port: int, steps: dict[str, Callable[[], None]]) -> None:
    """Prints the port to begin at, and answers each line of the input, which names a step, with `done`."""
    print(port, flush=True)
    for line in sys.stdin:
        steps[line.strip()]()
        print("done", flush=True)
