"""Runs a Prometheus on this machine that scrapes pods through the API server, as the chart's PodMonitors ask."""

import json
import math
import re
import socket
import subprocess
import tempfile
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from driver import CHART, RELEASE, ROOT, SYSTEM, CommandError, Namespace, run, until

MONITORING = CHART / "monitoring"
# It talks to loopback alone, whatever proxy the environment names.
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@dataclass
class PodMonitor:
    """Does what prometheus-operator does with the fields that the chart sets."""

    spec: Any

    @classmethod
    def of_chart(cls) -> list["PodMonitor"]:
        """That of the servers and sentinels, and that of the operator."""
        options = ["--set=monitoring.podMonitors.enabled=true", "--show-only=templates/pod-monitors.yaml"]
        manifests = run("helm", "template", RELEASE, CHART, "--namespace", SYSTEM, *options)
        # A local patch that changes nothing turns YAML into JSON, and needs no CRD.
        convert = ["patch", "--local", "--filename=-", "--type=merge", "--patch={}", r'--output=jsonpath={@}{"\n"}']
        found = [json.loads(line) for line in run("kubectl", *convert, stdin=manifests).splitlines()]
        specs = {manifest["metadata"]["name"]: manifest["spec"] for manifest in found}
        return [cls(specs[f"{RELEASE}-members"]), cls(specs[RELEASE])]

    @property
    def endpoint(self) -> Any:
        (endpoint,) = self.spec["podMetricsEndpoints"]
        return endpoint

    def pods(self, namespace: Namespace, *conditions: str) -> list[Any]:
        selector = self.spec["selector"]
        terms = [f"{key}={value}" for key, value in selector["matchLabels"].items()]
        for term in selector.get("matchExpressions", []):
            terms.append(f"{term['key']} {term['operator'].lower()} ({','.join(term['values'])})")
        return list(namespace.items("pods", "--selector=" + ",".join([*terms, *conditions])))

    def target(self, pod: Any) -> dict[str, str]:
        """The labels that the pod has before the monitor's own relabelings."""
        namespace, name, labels = (pod["metadata"][field] for field in ("namespace", "name", "labels"))
        ports = [port for container in pod["spec"]["containers"] for port in container.get("ports", [])]
        (port,) = (port["containerPort"] for port in ports if port.get("name") == self.endpoint["port"])
        return {"__meta_kubernetes_pod_label_" + re.sub(r"\W", "_", key): value for key, value in labels.items()} | {
            "__metrics_path__": f"/api/v1/namespaces/{namespace}/pods/{name}:{port}/proxy/metrics",
            "job": labels[self.spec["jobLabel"]],
            "instance": f"{name}:{port}",
            "namespace": namespace,
            "pod": name,
        }

    def scrape_config(self, proxy: str, pods: Sequence[Any]) -> dict[str, object]:
        return {
            "job_name": self.target(pods[0])["job"],
            "honor_labels": self.endpoint.get("honorLabels", False),
            "static_configs": [{"targets": [proxy], "labels": self.target(pod)} for pod in pods],
            "relabel_configs": [
                {"action": rule["action"], "source_labels": rule["sourceLabels"], "target_label": rule["targetLabel"]}
                for rule in self.endpoint.get("relabelings", [])
            ],
        }


@dataclass
class Prometheus:
    address: str

    def api(self, path: str, **parameters: str) -> Any:
        return json.loads(fetch(f"http://{self.address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"))["data"]

    def query(self, expression: str) -> list[dict[str, str]]:
        """The labels of each series that a panel could draw, which leaves out NaN and the infinities."""
        result = self.api("query", query=expression)["result"]
        return [series["metric"] for series in result if math.isfinite(float(series["value"][1]))]

    def targets(self) -> list[Any]:
        return list(self.api("targets")["activeTargets"])

    def rules(self) -> list[Any]:
        return [rule for group in self.api("rules")["groups"] for rule in group["rules"]]


def fetch(url: str) -> str:
    try:
        with HTTP.open(url, timeout=10) as response:
            return str(response.read().decode())
    except urllib.error.HTTPError as error:
        raise CommandError(f"{url}: {error.read().decode()}") from error
    except OSError as error:
        raise CommandError(f"{url}: {error}") from error


def lint(page: str) -> set[str]:
    """What promtool finds wrong with a page of metrics."""
    result = subprocess.run(["promtool", "check", "metrics"], input=page, capture_output=True, text=True, check=False)
    # 3 says that the page parses, and has findings.
    if result.returncode not in (0, 3):
        raise CommandError(result.stderr)
    return set(result.stderr.splitlines())


@contextmanager
def background(*command: str) -> Iterator["subprocess.Popen[str]"]:
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def metrics_proxy() -> Iterator[str]:
    """The address of a proxy to the API server. It asks for no credentials, so it passes nothing but scrapes."""
    paths = "--accept-paths=^/api/v1/namespaces/[^/]+/pods/[^/]+/proxy/metrics$"
    with background("kubectl", "proxy", "--address=127.0.0.1", "--port=0", paths) as process:
        assert process.stdout
        greeting = process.stdout.readline()
        if not (address := re.search(r"127\.0\.0\.1:\d+", greeting)):
            raise CommandError(f"kubectl proxy did not start: {greeting}")
        yield address[0]


@contextmanager
def scraping(*jobs: tuple[PodMonitor, Sequence[Any]]) -> Iterator[Prometheus]:
    """A Prometheus that has the chart's alerts, and scrapes these pods every two seconds."""
    run(ROOT / "e2e/monitoring/install")
    with metrics_proxy() as proxy, tempfile.TemporaryDirectory() as folder:
        config = {
            "global": {"scrape_interval": "2s", "evaluation_interval": "1s"},
            "rule_files": [str(MONITORING / "alerts.yaml")],
            "scrape_configs": [monitor.scrape_config(proxy, pods) for monitor, pods in jobs],
        }
        Path(folder, "config.json").write_text(json.dumps(config))
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        options = [f"--config.file={folder}/config.json", f"--storage.tsdb.path={folder}/data", "--log.level=warn"]
        with background("prometheus", f"--web.listen-address={address}", *options):
            until(lambda: fetch(f"http://{address}/-/ready"), "Prometheus to start", seconds=30)
            yield Prometheus(address)
