"""This build takes over from the last release. `make upgrade` runs it, with the release's files in RELEASED_SOURCE."""

import os
from pathlib import Path

from driver import VERSION, until
from group import Group
from shards import Shards

OLD_IMAGE, NEW_IMAGE = "localhost/redshank:released", f"localhost/redshank:{VERSION}"
DISK = {"storage": {"size": "1Gi"}}
SENTINEL = {"topology": "Sentinel"} | DISK
CLUSTER = {"topology": "Cluster", "shards": 3} | DISK
SECURE = {"tls": {}} | DISK


def images(deployment):
    return {pod["spec"]["containers"][0]["image"] for pod in deployment.pods().values()}


def test_released_deployments_are_adopted_with_no_restart_and_rolled_with_no_loss(reinstalled, namespace):
    release = Path(os.environ["RELEASED_SOURCE"])
    reinstalled.uninstall()
    # Otherwise the release would meet definitions that it never saw.
    namespace.kubectl("delete", "--filename", release / "crds", "--ignore-not-found")
    reinstalled.install("image.tag=released", "serverImage.tag=released", chart=release / "charts/redshank-operator")
    group, shards = Group(namespace).apply(SENTINEL), Shards(namespace, "ring").apply(CLUSTER)
    lone = Group(namespace, "lone", ("--tls", "--insecure")).apply(SECURE)
    deployments, specs = (group, shards, lone), (SENTINEL, CLUSTER, SECURE)
    group.agrees()
    shards.is_whole(3, 1)
    assert lone.settled().cli("SET key kept") == ["OK"]
    assert images(group) == images(shards) == images(lone) == {OLD_IMAGE}

    def processes():
        return [it.processes() for it in deployments]

    def resources():
        return [(it["metadata"]["generation"], it["spec"]) for it in namespace.items("redshanks")]

    with group.load() as first, shards.load() as second:
        before, written = processes(), resources()
        reinstalled.install("logLevel=debug")
        # The release writes no such condition. The ConfigMaps and the pod templates may be rewritten meanwhile.
        for deployment in deployments:
            until(lambda it=deployment: it.condition("Reconciling").get("reason") == "UpToDate", "the adoption")
        assert (processes(), resources()) == (before, written)

        live = {"settings": {"maxclients": 999}}
        for deployment, spec in zip(deployments, specs, strict=True):
            deployment.apply(spec | live).settled()
            assert {reply[1] for reply in deployment.everywhere("CONFIG GET maxclients")} == {"999"}
        assert processes() == before
        first.goes_on()
        second.goes_on()

        for deployment, spec in zip(deployments, specs, strict=True):
            deployment.apply(spec | live | {"image": NEW_IMAGE})
        group.agrees()
        shards.is_whole(3, 1)
        assert lone.settled().cli("GET key") == ["kept"]
        assert images(group) == images(shards) == images(lone) == {NEW_IMAGE}
