"""Prints the operator's memory and its requests to the API server, at rest with 10 and with 100 resources."""

import time

from driver import Namespace, Operator, until

WINDOW = 120
WRITES = r'api_requests_total\{method="(?:POST|PUT|PATCH|DELETE)"'


def main() -> None:
    namespace, operator = Namespace("measured"), Operator()
    namespace.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": namespace.name}})
    # The kubelets' probes would take the machine that the operator is measured on.
    probes = {"name": "server", "readinessProbe": {"periodSeconds": 20}, "livenessProbe": {"periodSeconds": 60}}
    spec = {"podTemplate": {"spec": {"containers": [probes]}}, "settings": {"threads": 1, "hz": 1}}
    head = {"apiVersion": "redshank.io/v1alpha1", "kind": "Redshank", "spec": spec}

    def is_at_rest() -> bool:
        resources = namespace.items("redshanks", "--all-namespaces")
        return all(it.get("status", {}).get("conditions", [{}])[-1].get("reason") == "UpToDate" for it in resources)

    print("| Resources | Resident memory | Reads a minute | Writes a minute |\n|--:|--:|--:|--:|", flush=True)
    try:
        for count in 10, 100:
            others = len(namespace.items("redshanks", "--all-namespaces")) - len(namespace.items("redshanks"))
            items = [head | {"metadata": {"name": f"cache{number}"}} for number in range(count - others)]
            namespace.apply({"apiVersion": "v1", "kind": "List", "items": items})
            until(is_at_rest, "the deployments", seconds=900)
            time.sleep(10)
            before = operator.metric("api_requests_total"), operator.metric(WRITES)
            time.sleep(WINDOW)
            requests, writes = operator.metric("api_requests_total") - before[0], operator.metric(WRITES) - before[1]
            memory, minutes = operator.metric("resident_memory_bytes") / 2**20, WINDOW / 60
            print(
                f"| {count} | {memory:.0f} MiB | {(requests - writes) / minutes:.0f} | {writes / minutes:.0f} |",
                flush=True,
            )
    finally:
        namespace.kubectl("delete", "namespace", namespace.name, "--wait=false")


if __name__ == "__main__":
    main()
