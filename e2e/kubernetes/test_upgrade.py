"""This build takes over from the last release. `make upgrade` runs it, with the release's files in RELEASED_SOURCE."""

import os
from pathlib import Path

from driver import VERSION
from group import Group
from shards import Shards

OLD_IMAGE, NEW_IMAGE = "localhost/redshank:released", f"localhost/redshank:{VERSION}"
DISK = {"storage": {"size": "1Gi"}}
SENTINEL = {"topology": "Sentinel"} | DISK
CLUSTER = {"topology": "Cluster", "shards": 3} | DISK


def images(deployment):
    return {pod["spec"]["containers"][0]["image"] for pod in deployment.pods().values()}


def test_released_deployments_are_adopted_with_no_restart_and_rolled_with_no_loss(reinstalled, namespace):
    release = Path(os.environ["RELEASED_SOURCE"])
    reinstalled.uninstall()
    # Otherwise the release would meet definitions that it never saw.
    namespace.kubectl("delete", "--filename", release / "crds", "--ignore-not-found")
    reinstalled.install("image.tag=released", "serverImage.tag=released", chart=release / "charts/redshank-operator")
    group, shards = Group(namespace).apply(SENTINEL), Shards(namespace, "ring").apply(CLUSTER)
    group.agrees()
    shards.is_whole(3, 1)
    assert images(group) == images(shards) == {OLD_IMAGE}

    def state():
        return [(it.processes(), it.published()) for it in (group, shards)]

    with group.load() as first, shards.load() as second:
        before = state()
        reinstalled.install("logLevel=debug")
        assert state() == before
        # The old operator's status would pass for the new one's, so the new one is given a live change to finish.
        live = {"settings": {"maxclients": 999}}
        for deployment, spec in (group, SENTINEL), (shards, CLUSTER):
            deployment.apply(spec | live).settled()
            assert {reply[1] for reply in deployment.everywhere("CONFIG GET maxclients")} == {"999"}
        assert [processes for processes, _ in state()] == [processes for processes, _ in before]
        assert images(group) == images(shards) == {OLD_IMAGE}
        first.goes_on()
        second.goes_on()

        group.apply(SENTINEL | live | {"image": NEW_IMAGE})
        shards.apply(CLUSTER | live | {"image": NEW_IMAGE})
        group.agrees()
        shards.is_whole(3, 1)
        assert images(group) == images(shards) == {NEW_IMAGE}
