"""Drives the cluster as a user does: with kubectl, Helm and redis-cli."""

import base64
import json
import os
import re
import subprocess
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

ROOT = Path(__file__).resolve().parents[2]
CHART = ROOT / "charts/redshank-operator"
CLUSTER = ROOT / "e2e/kind/cluster"
VERSION = (CHART / "Chart.yaml").read_text().split("appVersion: ")[1].split()[0]
RELEASE, SYSTEM = "redshank-operator", "redshank-system"

T = TypeVar("T")


class CommandError(Exception):
    """A program failed. The message is what it printed."""


def run(*command: str | Path, stdin: str = "") -> str:
    result = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=300, check=False)
    if result.returncode:
        raise CommandError(result.stderr + result.stdout)
    return result.stdout


def on_node(node: str, *command: str) -> str:
    return run(os.environ.get("KIND_EXPERIMENTAL_PROVIDER", "docker"), "exec", node, *command)


def until(probe: Callable[[], T | None], what: str, seconds: float = 150) -> T:
    """Returns the first true result of the probe. A command that fails counts as not yet."""
    deadline, pause = time.monotonic() + seconds, 0.25
    while True:
        try:
            if result := probe():
                return result
            last: object = result
        except CommandError as error:
            last = error
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}; last: {last}")
        time.sleep(pause)
        pause = min(pause * 1.5, 1)


def eventually(check: Callable[[], T], what: str) -> T:
    """Repeats a check until its assertions hold, and returns its result.

    A status can say UpToDate for some seconds after a pod has been lost, since no generation marks that.
    """

    def probe() -> tuple[T]:
        try:
            return (check(),)
        except (AssertionError, KeyError) as error:
            print(f"Still waiting for {what}: {traceback.extract_tb(error.__traceback__)[-1].line} {error}")
            raise CommandError(error) from error

    return until(probe, what)[0]


@dataclass
class Namespace:
    name: str

    def kubectl(self, *arguments: str | Path, stdin: str = "") -> str:
        return run("kubectl", "--namespace", self.name, *arguments, stdin=stdin)

    def get(self, *arguments: str) -> Any:
        """The object, or None."""
        return json.loads(self.kubectl("get", *arguments, "--ignore-not-found", "--output=json") or "null")

    def items(self, *arguments: str) -> Any:
        return json.loads(self.kubectl("get", *arguments, "--output=json"))["items"]

    def apply(self, manifest: object, *options: str) -> str:
        return self.kubectl("apply", "--filename=-", *options, stdin=json.dumps(manifest))

    def put_secret(self, name: str, values: dict[str, str]) -> None:
        secret = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": values}
        self.apply(secret, "--server-side", "--force-conflicts")

    def create(self, kind: str, name: str, spec: object, *options: str) -> None:
        head = {"apiVersion": "redshank.io/v1alpha1", "kind": kind, "metadata": {"name": name}}
        self.apply(head | {"spec": spec}, *options)

    def condition(self, kind: str, name: str, wanted: str) -> Any:
        """The condition, if it describes the present spec."""
        resource = self.get(kind, name)
        for condition in resource.get("status", {}).get("conditions", []):
            if condition["type"] == wanted and condition["observedGeneration"] == resource["metadata"]["generation"]:
                return condition
        return {}

    def plugin(self, *arguments: str) -> str:
        return run("kubectl", "redshank", "--namespace", self.name, *arguments)

    def secret(self, name: str, key: str) -> str:
        return base64.b64decode(self.get("secret", name)["data"][key]).decode()

    def tag_image(self, tag: str) -> str:
        """Gives the server's image another name on every node, and returns that."""
        image = f"localhost/redshank:{tag}"
        for node in self.items("nodes"):
            command = ["images", "tag", "--force", f"localhost/redshank:{VERSION}", image]
            on_node(node["metadata"]["name"], "ctr", "--namespace=k8s.io", *command)
        return image

    def network_of(self, name: str) -> Callable[..., str]:
        """What runs a program of the pod's node inside the pod's own network namespace."""
        pod = self.get("pod", name)
        node, container = pod["spec"]["nodeName"], pod["status"]["containerStatuses"][0]["containerID"]
        tasks = map(str.split, on_node(node, "ctr", "--namespace=k8s.io", "tasks", "list").splitlines())
        pid = next(task[1] for task in tasks if container.endswith(task[0]))
        return partial(on_node, node, "nsenter", "--net", f"--target={pid}")

    def describe(self) -> str:
        """What explains a failure: the resources, the events and the members' last words."""
        text = self.kubectl("get", "redshanks,redshankbackups,pods", "--output=wide")
        text += self.kubectl(
            "get", "events", "--field-selector=reason!=Unhealthy", "--sort-by=.metadata.creationTimestamp"
        )
        logs = [
            "logs",
            "--selector=app.kubernetes.io/name in (redshank,redshank-job)",
            "--prefix",
            "--tail=40",
            "--ignore-errors",
        ]
        try:
            return text + self.kubectl(*logs)
        except CommandError as error:
            return text + str(error)

    def http(self, pod: str, port: int, path: str) -> str:
        return self.kubectl("get", "--raw", f"/api/v1/namespaces/{self.name}/pods/{pod}:{port}/proxy{path}")


@dataclass
class Redshank:
    namespace: Namespace
    name: str = "cache"
    # Further options of redis-cli.
    options: tuple[str, ...] = ()

    def apply(self, spec: object, *options: str) -> Self:
        self.namespace.create("Redshank", self.name, spec, *options)
        return self

    def status(self) -> Any:
        return self.namespace.get("redshank", self.name).get("status", {})

    def condition(self, name: str) -> Any:
        return self.namespace.condition("redshank", self.name, name)

    def reaches(self, reason: str, message: str = "") -> None:
        """Waits until Progressing has this reason, and a message that the pattern is found in."""

        def probe() -> bool:
            found = self.condition("Progressing")
            if found.get("reason") != reason or not re.search(message, found["message"]):
                raise CommandError(found)
            return True

        # A roll of six pods takes minutes on two cores, beside three other scenarios.
        until(probe, f"{self.name} to reach {reason} {message}", seconds=480)

    def settled(self) -> Self:
        self.reaches("UpToDate")
        return self

    @property
    def pod_name(self) -> str:
        return f"{self.name}-0-0"

    def pod(self) -> Any:
        return self.namespace.get("pod", self.pod_name)

    def process(self) -> tuple[str, str, int]:
        """Changes whenever the server is restarted or is about to be."""
        pod = self.pod()
        restarts = pod["status"]["containerStatuses"][0]["restartCount"]
        return pod["metadata"]["uid"], pod["metadata"].get("deletionTimestamp", ""), restarts

    def published(self) -> tuple[str, int]:
        """Changes whenever the configuration or the pod template does."""
        config = self.namespace.get("configmap", f"{self.name}-config")["metadata"]["resourceVersion"]
        return config, self.namespace.get("statefulset", f"{self.name}-0")["metadata"]["generation"]

    def volume(self, pod: str) -> tuple[str, str]:
        """The node and the folder that hold a pod's data."""
        name = self.namespace.get("persistentvolumeclaim", f"data-{pod}")["spec"]["volumeName"]
        spec = self.namespace.get("persistentvolume", name)["spec"]
        return self.namespace.get("pod", pod)["spec"]["nodeName"], (spec.get("hostPath") or spec["local"])["path"]

    def password(self) -> str:
        return self.namespace.secret(f"{self.name}-auth", "password")

    def cli(self, *commands: str, password: str = "", service: str = "", host: str = "", port: int = 6379) -> list[str]:
        """Sends the commands through the Service with redis-cli, and returns the lines of the replies."""
        host = host or f"{service or self.name}.{self.namespace.name}.svc.cluster.local"
        script = "\n".join([f"AUTH {json.dumps(password or self.password())}", *commands, ""])

        def replies() -> list[str]:
            # A Service reaches a pod a moment after it is Ready. Until then AUTH gets no reply, and nothing else runs.
            lines = run(CLUSTER, "redis-cli", "-h", host, "-p", str(port), *self.options, stdin=script).splitlines()
            return lines if lines and not lines[0].startswith("NOAUTH") else []

        lines = until(replies, f"{host} to answer")
        return lines[1:] if lines[0] == "OK" else lines

    def events(self) -> list[tuple[str, str]]:
        events = self.namespace.items("events", "--field-selector=involvedObject.kind=Redshank")
        return [(event["type"], event["reason"]) for event in events if event["involvedObject"]["name"] == self.name]


class Operator:
    namespace = Namespace(SYSTEM)
    # The values that it is installed with, if it is installed on the control plane.
    settings: tuple[str, ...] | None = None

    def install(self, *settings: str, chart: Path = CHART, on_workers: bool = False) -> None:
        """Installs or upgrades the chart, with default values apart from these, and waits for a new leader."""
        # Scenarios stop workers, so it runs on the control plane unless that is the point.
        place = (
            '{"nodeSelector": {"node-role.kubernetes.io/control-plane": ""}, "tolerations": [{"operator": "Exists"}]}'
        )
        place = "{}" if on_workers else place
        options = ["--values=-", *(f"--set={setting}" for setting in settings)]
        Operator.settings = None
        where = ["--namespace", SYSTEM, "--create-namespace"]
        run("helm", "upgrade", "--install", RELEASE, chart, *where, "--reset-values", "--wait", *options, stdin=place)
        wanted = self.namespace.get("deployment", RELEASE)["spec"]["replicas"]
        until(lambda: len(self.pods()) == wanted and self.leader() in self.pods(), "a leader among the new pods")
        Operator.settings = None if on_workers else settings

    def uninstall(self) -> None:
        Operator.settings = None
        run("helm", "uninstall", RELEASE, "--namespace", SYSTEM, "--wait", "--ignore-not-found")
        until(lambda: not self.pods(), "the operator to stop")

    def pods(self) -> list[str]:
        return [pod["metadata"]["name"] for pod in self.namespace.items("pods")]

    def leader(self) -> str:
        lease = self.namespace.get("lease", RELEASE) or {"spec": {}}
        return str(lease["spec"].get("holderIdentity", "")).partition("_")[0]

    def metric(self, pattern: str, pod: str | None = None) -> float:
        """The sum of the series whose names and labels start like the pattern."""
        text = self.namespace.http(pod or self.leader(), 8080, "/metrics")
        values = re.findall(rf"^redshank_operator_{pattern}\S* (\S+)$", text, re.MULTILINE)
        assert values, f"no metric matches {pattern}"
        return sum(map(float, values))

    def logs(self) -> str:
        return self.namespace.kubectl("logs", self.leader())

    def may(self, verb: str, resource: str, namespace: str) -> bool:
        account = f"--as=system:serviceaccount:{SYSTEM}:{RELEASE}"
        try:
            return Namespace(namespace).kubectl("auth", "can-i", verb, resource, account).strip() == "yes"
        except CommandError as error:
            if str(error).split()[-1] != "no":
                raise
            return False
