"""With `durability: Quorum`, nothing that was acknowledged is lost, even with no disks."""

from contextlib import ExitStack, contextmanager

import pytest

from driver import CLUSTER, ROOT, eventually, run, until
from group import Group

SENTINEL = {"topology": "Sentinel", "sentinel": {"downAfterMilliseconds": 3000}}
RING = {"topology": "Cluster", "shards": 3, "replicas": 2, "settings": {"cluster-node-timeout": 3000}}
QUORUM = {"durability": "Quorum"}


def serves(deployment, members=3, shards=1):
    """Waits until every member of every shard counts."""

    def check():
        status = deployment.settled().status()
        assert status["durability"] == "Quorum"
        found = [(it["state"], it["members"], it["margin"]) for it in status["quorums"]]
        assert found == [("Serving", members, (members - 1) // 2)] * shards

    eventually(check, "every quorum to be whole")
    assert ("Warning", "QuorumForced") not in deployment.events()


@contextmanager
def without_power(deployment, primary):
    """The primary's replicas are cut off first, so that an asynchronous one would take its last writes with it."""
    assert not any("message" in it for it in deployment.status()["quorums"]), "two copies share a node"
    placed, shard = deployment.placement(), primary.rpartition("-")[0] + "-"
    replicas = [pod for pod in placed if pod.startswith(shard) and pod != primary]
    try:
        with ExitStack() as cuts:
            for replica in replicas:
                cuts.enter_context(deployment.lagging(replica))
            run(CLUSTER, "stop-node", placed[primary])
        yield
    finally:
        run(CLUSTER, "start-node", placed[primary])


@pytest.mark.alone
def test_the_node_of_a_sentinel_primary_loses_power(group):
    serves(group.apply(SENTINEL | QUORUM))
    old = group.primary()
    with group.load() as writer:
        with without_power(group, old):
            until(lambda: group.primary() != old, "a successor")
            writer.goes_on()
            until(lambda: group.status()["quorums"][0].get("margin") == 0, "the status to show no margin")
        serves(group)


@pytest.mark.alone
@pytest.mark.rare
def test_the_node_of_a_cluster_primary_loses_power(shards):
    serves(shards.apply(RING | QUORUM), shards=3)
    # The primaries are the voters, so the node must take only one of them.
    placed, (old, *others) = shards.placement(), shards.primaries()
    for other in (pod for pod in others if placed[pod] == placed[old]):
        shards.request(other, "step-down")
        shards.replaces(other)
    serves(shards, shards=3)
    with shards.load() as writer:
        with without_power(shards, old):
            shards.replaces(old)
            writer.goes_on()
        serves(shards, shards=3)


@pytest.mark.long
@pytest.mark.rare
@pytest.mark.parametrize(("fixture", "spec"), [("group", SENTINEL), ("shards", RING | {"shards": 2})])
def test_it_is_turned_on_rolled_scaled_and_turned_off_under_load(request, fixture, spec):
    deployment, count = request.getfixturevalue(fixture), spec.get("shards", 1)
    deployment.apply(spec | {"replicas": 1}).settled()
    with deployment.load() as writer:
        before = deployment.processes()
        serves(deployment.apply(spec | QUORUM), shards=count)
        assert before.items() <= deployment.processes().items()
        assert not [line for line in writer.lines if "NOQUORUM" in line]
        assert "Quorum of shard 0: Serving, 3 members" in deployment.namespace.plugin("status", deployment.name)

        spec = spec | {"podTemplate": {"metadata": {"annotations": {"turn": "1"}}}}
        serves(deployment.apply(spec | QUORUM), shards=count)
        assert deployment.processes()["cache-0-0"] != before["cache-0-0"]

        # The second time, the names that were removed must count again.
        for replicas in 4, 2, 3:
            serves(deployment.apply(spec | QUORUM | {"replicas": replicas}), replicas + 1, count)
            writer.goes_on()
        if "shards" in spec:
            spec = spec | {"shards": 3, "rebalance": {"slotsPerMove": 4096}}
            serves(deployment.apply(spec | QUORUM), shards=3)

        deployment.apply(spec | {"replicas": 1}).settled()
        assert {reply[1] for reply in deployment.everywhere("CONFIG GET durability")} == {"async"}
        assert "quorums" not in deployment.status()


@pytest.mark.rare
def test_a_quorum_that_loses_two_of_three_copies_is_forced_with_a_warning(group):
    serves(group.apply(SENTINEL | QUORUM | {"sentinel": {"downAfterMilliseconds": 30000}}))
    assert group.cli("SET key kept") == ["OK"]
    # The primary is frozen meanwhile, or it could admit the first again before the second is gone.
    primary, replicas = group.primary(), list(group.pods("replica"))
    group.signal(primary, "STOP")
    for replica in replicas:
        group.signal(replica, "KILL")
    group.signal(primary, "CONT")
    until(lambda: ("Warning", "QuorumForced") in group.events(), "the warning")
    group.agrees()
    assert group.everywhere("GET key") == [["kept"]] * 3
    assert group.status()["quorums"][0]["forcedAt"]


@pytest.mark.rare
def test_the_sample_outlasts_all_its_pods_and_is_restored_with_its_quorum(namespace):
    namespace.kubectl("apply", *(f"--filename={ROOT}/samples/{it}.yaml" for it in ("quorum", "backup-volume")))
    ledger = Group(namespace, "ledger")
    serves(ledger)
    assert ledger.cli("SET key kept") == ["OK"]
    ledger.delete_all()
    ledger.agrees()
    serves(ledger)

    namespace.plugin("backup", "ledger", "monday", "--volume", "backups")
    namespace.plugin("restore", "copy", "--backup", "monday", "--no-storage", "--no-wait")
    copy = Group(namespace, "copy")
    serves(copy)
    assert copy.cli("GET key") == ["kept"]
