"""Drives a Sentinel deployment, and puts it under load."""

import secrets
import subprocess
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

from driver import CLUSTER, Redshank, eventually, on_node, until


class Writer:
    """The output of writer.py, as it comes."""

    def __init__(self, process: "subprocess.Popen[str]", key: str) -> None:
        self.key = key
        self.lines: list[str] = []
        self.acknowledged_at: list[float] = []
        self.reader = threading.Thread(target=self.read, args=[process.stdout])
        self.reader.start()

    def read(self, output: Iterable[str]) -> None:
        for line in output:
            if line.startswith("acknowledged"):
                self.acknowledged_at.append(time.monotonic())
            self.lines.append(line.strip())

    def longest_pause(self) -> float:
        """The most seconds between two acknowledgements."""
        return max(later - earlier for earlier, later in pairwise(self.acknowledged_at))

    def acknowledged(self) -> set[str]:
        return {line.split()[1] for line in list(self.lines) if line.startswith("acknowledged")}

    def connections(self) -> int:
        return self.lines.count("connected")

    def goes_on(self) -> None:
        """Waits for twenty more writes in a row to be acknowledged."""
        start = len(self.lines)

        def probe() -> bool:
            return sum(line.startswith("acknowledged") for line in self.lines[start:][-20:]) == 20

        until(probe, "writes to be acknowledged")


class Group(Redshank):
    writer = "writer.py"
    # The addresses of the pods, while they are known not to change. Each call of kubectl is slow on a busy machine.
    addresses: dict[str, str] | None = None

    @cached_property
    def lasting_password(self) -> str:
        return super().password()

    def password(self) -> str:
        return self.lasting_password

    @contextmanager
    def still(self) -> Iterator[dict[str, Any]]:
        pods = self.pods()
        self.addresses = {name: pod["status"]["podIP"] for name, pod in pods.items() if "podIP" in pod["status"]}
        try:
            yield pods
        finally:
            self.addresses = None

    def pods(self, role: str = "") -> dict[str, Any]:
        selector = f"--selector=app.kubernetes.io/instance={self.name}" + (role and f",redshank.io/role={role}")
        return {pod["metadata"]["name"]: pod for pod in self.namespace.items("pods", selector)}

    def processes(self) -> dict[str, tuple[str, int]]:
        """Changes whenever a member is restarted."""
        return {
            name: (pod["metadata"]["uid"], pod["status"]["containerStatuses"][0]["restartCount"])
            for name, pod in self.pods().items()
        }

    def placement(self) -> dict[str, str]:
        """The node of each pod."""
        return {name: pod["spec"]["nodeName"] for name, pod in self.pods().items()}

    def primary(self) -> str:
        """The one pod that is labelled so."""
        return next(iter(until(lambda: pods if len(pods := self.pods("primary")) == 1 else None, "one primary")))

    def succeeds(self, old: str) -> str:
        """Waits until another pod is the primary and all is well again."""
        new = until(lambda: name if (name := self.primary()) != old else None, f"a successor to {old}")
        until(lambda: self.status()["primary"] == new, "the status to name it")
        self.settled()
        return new

    def ask(self, pod: str, *commands: str) -> list[str]:
        """As cli, to one pod."""
        address = self.addresses[pod] if self.addresses else self.namespace.get("pod", pod)["status"]["podIP"]
        return self.cli(*commands, host=address, port=26379 if "-sentinel-" in pod else 6379)

    def listed(self, sentinel: str, kind: str, field: str = "ip") -> list[str]:
        """One field of each entry of SENTINEL REPLICAS or SENTINEL SENTINELS. Hosts are cut to the names of pods."""
        words = self.ask(sentinel, f"SENTINEL {kind} mymaster")
        return sorted(words[at + 1].split(".")[0] for at, word in enumerate(words) if word == field)

    def named_by(self, sentinel: str) -> str:
        return self.ask(sentinel, "SENTINEL GET-MASTER-ADDR-BY-NAME mymaster")[0].split(".")[0]

    def agrees(self, servers: int = 3, sentinels: int = 3) -> str:
        """Waits until there is one writable primary, every sentinel names it, and none lists a ghost."""
        return eventually(lambda: self.check_agreement(servers, sentinels), "the members to agree")

    def check_agreement(self, servers: int, sentinels: int) -> str:
        primary = self.settled().primary()
        replicas = sorted({f"{self.name}-0-{ordinal}" for ordinal in range(servers)} - {primary})
        watchers = [f"{self.name}-sentinel-{ordinal}" for ordinal in range(sentinels)]
        with self.still() as pods:
            roles = {name: pod["metadata"]["labels"].get("redshank.io/role") for name, pod in pods.items()}
            assert roles == {primary: "primary"} | dict.fromkeys(replicas, "replica") | dict.fromkeys(
                watchers, "sentinel"
            )
            assert self.ask(primary, "SET writable yes") == ["OK"]
            for replica in replicas:
                assert self.ask(replica, "SET writable yes")[0].startswith("READONLY")
            for sentinel in watchers:
                assert self.named_by(sentinel) == primary
                assert self.listed(sentinel, "REPLICAS") == replicas
                assert self.listed(sentinel, "SENTINELS") == [other for other in watchers if other != sentinel]
        return primary

    def everywhere(self, command: str) -> list[list[str]]:
        with self.still() as pods:
            return [self.ask(pod, command) for pod in pods if "-sentinel-" not in pod]

    def request(self, pod: str, word: str) -> None:
        self.namespace.kubectl("annotate", "pod", pod, f"redshank.io/request={word}")

    def delete_all(self) -> None:
        def uids() -> set[str]:
            return {pod["metadata"]["uid"] for pod in self.pods().values()}

        old = uids()
        self.namespace.kubectl("delete", "pods", f"--selector=app.kubernetes.io/instance={self.name}", "--wait=false")
        until(lambda: len(uids() - old) == len(old), "new pods")

    def signal(self, name: str, signal: str) -> None:
        """Signals a server from its node, behind the back of Kubernetes."""
        pod = self.namespace.get("pod", name)
        container = pod["status"]["containerStatuses"][0]["containerID"].partition("://")[2]
        on_node(pod["spec"]["nodeName"], "ctr", "--namespace=k8s.io", "tasks", "kill", "--signal", signal, container)

    @contextmanager
    def lagging(self, replica: str) -> Iterator[None]:
        """Drops a replica's stream meanwhile, inside its pod. Its link seems to be up until `repl-timeout`."""
        inside = self.namespace.network_of(replica)
        rule = ["INPUT", "--protocol", "tcp", "--source-port", "6379", "--jump", "DROP"]
        inside("iptables", "--insert", *rule)
        yield
        inside("iptables", "--delete", *rule)
        # TCP would take its time to send again.
        self.ask(replica, "CLIENT KILL TYPE master")

    @contextmanager
    def load(self, *, lossless: bool = True, service: str = "") -> Iterator[Writer]:
        """Writes through the Service meanwhile. Afterwards, whatever was acknowledged must be there.

        Through another's Service, the writes need not go on to the end.
        """
        key, code = f"written-{secrets.token_hex(4)}", Path(__file__).with_name(self.writer).read_text()
        address = self.namespace.get("service", service or self.name)["spec"]["clusterIP"]
        command = [str(CLUSTER), "python", "-c", code, address, key, *(["tls"] if self.options else [])]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
            assert process.stdin
            writer = Writer(process, key)
            try:
                print(self.password(), file=process.stdin, flush=True)
                writer.goes_on()
                yield writer
                if not service:
                    writer.goes_on()
            finally:
                process.stdin.close()
                writer.reader.join()
        if lossless:
            assert writer.acknowledged() - self.written(key) == set()

    def written(self, key: str) -> set[str]:
        return set(self.ask(self.primary(), f"SMEMBERS {key}"))
