"""What runs beside Redshank in a scenario: an S3 server that checks signatures, Valkey, and a volume for files."""

import json
import secrets
from dataclasses import dataclass, field
from typing import Any, Self

from driver import Namespace, on_node, until

IMAGE = "localhost/outsiders:test"


def start(namespace: Namespace, name: str, command: list[str], port: int, volume: object = None, **env: str) -> None:
    """Runs a pod with a Service of its name, and with a volume at /data."""
    container = {
        "name": name,
        "image": IMAGE,
        "command": command,
        "env": [{"name": key, "value": value} for key, value in env.items()],
        "workingDir": "/data",
        "volumeMounts": [{"name": "data", "mountPath": "/data"}],
        "readinessProbe": {"tcpSocket": {"port": port}, "periodSeconds": 1},
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
    }
    spec = {
        "containers": [container],
        "volumes": [volume or {"name": "data", "emptyDir": {}}],
        "terminationGracePeriodSeconds": 0,
        "securityContext": {"runAsNonRoot": True, "runAsUser": 65532, "seccompProfile": {"type": "RuntimeDefault"}},
    }
    metadata = {"name": name, "labels": {"outsider": name}}
    service = {"selector": metadata["labels"], "ports": [{"port": port}]}
    items = [{"kind": "Pod", "spec": spec}, {"kind": "Service", "spec": service}]
    objects = [{"apiVersion": "v1", "metadata": metadata} | item for item in items]
    namespace.apply({"apiVersion": "v1", "kind": "List", "items": objects})


def await_pods(namespace: Namespace, *names: str) -> None:
    namespace.kubectl("wait", *(f"pod/{name}" for name in names), "--for=condition=Ready", "--timeout=150s")


@dataclass
class Bucket:
    """The bucket `backups`, which is a folder of the pod `s3`."""

    namespace: Namespace
    key: str = field(default_factory=lambda: secrets.token_hex(16))

    def start(self) -> Self:
        # With no cache of folders, rclone spins and now and then hangs. So files are changed only through `put`.
        serve = ["rclone", "serve", "s3", "/data", "--addr=:9000", "--dir-cache-time=1h"]
        keys = json.dumps(f"tester,{self.key}")
        client = {"RCLONE_S3_ACCESS_KEY_ID": "tester", "RCLONE_S3_SECRET_ACCESS_KEY": self.key}
        start(self.namespace, "s3", serve, 9000, RCLONE_AUTH_KEY=keys, HOME="/data/.home", TMPDIR="/data", **client)
        self.credentials("s3", self.key)
        await_pods(self.namespace, "s3")
        self.rclone("mkdir", "backups")
        return self

    def credentials(self, name: str, key: str) -> None:
        self.namespace.put_secret(name, {"AWS_ACCESS_KEY_ID": "tester", "AWS_SECRET_ACCESS_KEY": key})

    def place(self, path: str = "", secret: str = "s3") -> dict[str, Any]:
        store = {"bucket": "backups", "endpoint": "http://s3:9000", "credentialsSecret": secret}
        return {"s3": store | ({"path": path} if path else {})}

    def rclone(self, *arguments: str, stdin: str = "") -> str:
        return self.namespace.kubectl("exec", "--stdin", "s3", "--", "rclone", "--quiet", *arguments, stdin=stdin)

    def put(self, file: str, text: str) -> None:
        server = ["--s3-provider=Rclone", "--s3-endpoint=http://127.0.0.1:9000", "--s3-no-check-bucket"]
        self.rclone("rcat", *server, f":s3:backups/{file}", stdin=text)

    def files(self, folder: str = "") -> list[str]:
        found = self.rclone("lsf", "--recursive", "--files-only", "backups").split()
        return sorted(name.removeprefix(folder).lstrip("/") for name in found if name.startswith(folder))

    def serve_with_valkey(self, file: str, port: int) -> str:
        """Has Valkey, with the password `valkey`, load a file of the bucket. Returns its host."""
        folder, _, name = f"/data/backups/{file}".rpartition("/")
        options = ["--dir", folder, "--dbfilename", name, "--port", str(port), "--save", "", "--requirepass", "valkey"]
        self.namespace.kubectl("exec", "s3", "--", "valkey-server", *options, "--daemonize", "yes")
        return str(self.namespace.get("pod", "s3")["status"]["podIP"])


def volume_files(namespace: Namespace, claim: str, *command: str) -> str:
    """Runs a command on the claim's node, with its folder as the last word."""
    name = until(lambda: namespace.get("persistentvolumeclaim", claim)["spec"].get("volumeName"), "the volume")
    spec = namespace.get("persistentvolume", name)["spec"]
    node = spec["nodeAffinity"]["required"]["nodeSelectorTerms"][0]["matchExpressions"][0]["values"][0]
    return on_node(node, *command, (spec.get("hostPath") or spec["local"])["path"])
