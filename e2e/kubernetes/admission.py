"""Imitates the platforms and meshes that change objects, with MutatingAdmissionPolicies for one namespace."""

import json
from dataclasses import dataclass
from itertools import count

from driver import Namespace, until

OWNER = "scenario"
NUMBERS = count()


def cel(value: object) -> str:
    """A literal. CEL takes a map whose values differ in type only if each is dynamic."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)}: dyn({cel(item)})" for key, item in value.items()) + "}"
    return json.dumps(value)


def adding(values: dict[str, object]) -> str:
    patches = (f'JSONPatch{{op: "add", path: "{path}", value: {cel(value)}}}' for path, value in values.items())
    return f"[{', '.join(patches)}]"


@dataclass
class Admission:
    namespace: Namespace

    def set(
        self, resource: str, values: dict[str, object], when: str = "true", labels: dict[str, str] | None = None
    ) -> None:
        """Puts values at these JSON pointers."""
        self.mutate(resource, adding(values), when, labels)

    def mutate(self, resource: str, patches: str, when: str = "true", labels: dict[str, str] | None = None) -> None:
        """Returns once the policy is in force. `patches` and `when` are CEL."""
        self.add(resource, patches, when, labels or {})
        # The API server takes policies up in order, so a later one that works vouches for this one.
        witness = {"witness": str(next(NUMBERS))}
        self.add("configmaps", adding({"/data": witness}), "true", witness)
        probe = {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "witness", "labels": witness}}
        options = ["--dry-run=server", "--output=json"]
        until(lambda: json.loads(self.namespace.apply(probe, *options)).get("data") == witness, "the policy")

    def add(self, resource: str, patches: str, when: str, labels: dict[str, str]) -> None:
        name = f"{self.namespace.name}-{next(NUMBERS)}"
        operations = ["CREATE"] if resource == "pods" else ["CREATE", "UPDATE"]
        rule = {"apiGroups": ["", "apps"], "apiVersions": ["v1"], "resources": [resource], "operations": operations}
        policy = {
            "matchConstraints": {
                "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": self.namespace.name}},
                "objectSelector": {"matchLabels": labels},
                "resourceRules": [rule],
            },
            "matchConditions": [{"name": "applies", "expression": when}],
            "mutations": [{"patchType": "JSONPatch", "jsonPatch": {"expression": patches}}],
            "failurePolicy": "Fail",
            "reinvocationPolicy": "Never",
        }
        metadata = {"name": name, "labels": {OWNER: self.namespace.name}}
        for kind, spec in ("MutatingAdmissionPolicy", policy), ("MutatingAdmissionPolicyBinding", {"policyName": name}):
            head = {"apiVersion": "admissionregistration.k8s.io/v1", "kind": kind, "metadata": metadata}
            self.namespace.apply(head | {"spec": spec})

    def remove(self) -> None:
        kinds = "mutatingadmissionpolicybindings,mutatingadmissionpolicies"
        self.namespace.kubectl("delete", kinds, f"--selector={OWNER}={self.namespace.name}")
