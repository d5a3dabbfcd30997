"""The operator or a node goes away. These scenarios share one deployment of each topology."""

import pytest

from driver import CLUSTER, ROOT, VERSION, Redshank, run, until
from group import Group
from shards import Shards
from test_monitoring import check_monitoring

pytestmark = pytest.mark.alone

WRITES = r'api_requests_total\{method="(?:POST|PUT|PATCH|DELETE)"'
GROUP = {"topology": "Sentinel", "sentinel": {"downAfterMilliseconds": 3000}}
# The scenarios choose the primaries.
UNSPREAD = {"spreadPrimaries": False}
RING = {"topology": "Cluster", "shards": 3, "rebalance": UNSPREAD, "settings": {"cluster-node-timeout": 3000}}


@pytest.fixture(scope="module")
def deployments(shared_namespace):
    # The API server rewrites each of these values.
    resources = {"requests": {"cpu": "0.05"}, "limits": {"memory": "1024Mi"}}
    template = {"spec": {"hostNetwork": False, "containers": [{"name": "server", "env": [{"name": "A", "value": ""}]}]}}
    store = Redshank(shared_namespace, "store")
    store.apply({"storage": {"size": "1024Mi"}, "resources": resources, "podTemplate": template})
    group = Group(shared_namespace).apply(GROUP)
    shards = Shards(shared_namespace, "ring").apply(RING)
    shared_namespace.kubectl("apply", "--filename", ROOT / "samples/backup-volume.yaml")
    assert store.settled().cli("SET key kept") == ["OK"]
    # Its one run is due at once, as it was missed.
    yearly = {"redshank": "store", "destination": {"volume": {"claimName": "backups"}}, "schedule": "@yearly"}
    shared_namespace.create("RedshankBackupSchedule", "yearly", yearly)
    missed = '{"status": {"lastScheduleTime": "2020-01-01T00:00:00Z"}}'
    shared_namespace.kubectl(
        "patch", "redshankbackupschedule/yearly", "--subresource=status", "--type=merge", "-p", missed
    )
    until(lambda: shared_namespace.get("redshankbackupschedule", "yearly")["status"].get("lastSuccess"), "a backup")
    return store, group, shards


@pytest.fixture
def store(deployments):
    return deployments[0].settled()


@pytest.fixture
def group(deployments):
    yield deployments[1].settled()
    print(deployments[1].namespace.describe())


@pytest.fixture
def shards(deployments):
    return deployments[2].settled()


def node_of_primaries(group, shards):
    """Leaves the Sentinel primary and just one primary of the Cluster on a node. Returns that and those two pods."""
    nodes = group.placement() | shards.placement()
    node = nodes[group.primary()]
    here = [pod for pod in shards.pods() if nodes[pod] == node]
    assert here, f"no pod of the Cluster is on {node}"
    for pod in here:
        if (pod in shards.primaries()) != (pod == here[0]):
            old = next(it for it in shards.primaries() if it[:-1] == pod[:-1])
            shards.request(pod, "promote" if pod == here[0] else "step-down")
            shards.replaces(old)
    shards.settled()
    return node, group.primary(), here[0]


def test_at_rest_the_operator_writes_nothing(operator, store, group, shards):
    namespace = store.namespace
    others = ["redshanks", "--all-namespaces", "--field-selector=metadata.namespace!=default"]
    until(lambda: len(namespace.items(*others)) == 3, "quiet")
    until(lambda: all(("Normal", "UpToDate") in cache.events() for cache in (store, group, shards)), "the last events")
    with group.load(), shards.load():
        writes = operator.metric(WRITES)
        for turn in range(3):
            reconciles = operator.metric("reconciles_total")
            store.cli(f"SET key{turn} value")
            namespace.kubectl("annotate", "redshanks", "--all", f"turn={turn}", "--overwrite")
            until(lambda before=reconciles: operator.metric("reconciles_total") >= before + 3, "the reconciles")
        assert operator.metric(WRITES) == writes


def test_the_dashboards_have_data_and_no_alert_is_pending(operator, store, group, shards):
    with group.load(), shards.load():
        try:
            group.apply(GROUP | {"durability": "Quorum"}).settled()
            check_monitoring(store.namespace, operator, [store.name, group.name, shards.name])
        finally:
            group.apply(GROUP).settled()


def test_an_upgrade_of_the_operator_alone_restarts_no_pod(reinstalled, store, group, shards):
    def state():
        return store.process(), store.published(), [(it.processes(), it.published()) for it in (group, shards)]

    before = state()
    reinstalled.install("serverImage.tag=absent")
    newer = Redshank(store.namespace, "newer").apply({"imagePullPolicy": "Never"})
    newer.reaches("PodFailing", "cannot pull localhost/redshank:absent")
    assert state() == before
    for cache in store, group, shards:
        assert cache.settled().status()["defaultImage"] == f"localhost/redshank:{VERSION}"

    reinstalled.install("logLevel=debug")
    newer.settled()
    assert state() == before
    store.namespace.kubectl("delete", "redshank", "newer")


def test_pods_return_and_failovers_happen_with_the_operator_uninstalled(reinstalled, store, group, shards):
    old, key = group.primary(), shards.key_on("ring-1-0")
    reinstalled.uninstall()
    group.signal(old, "STOP")
    shards.signal("ring-1-0", "STOP")
    store.namespace.kubectl("delete", "pod", store.pod_name)
    assert store.cli("GET key") == ["kept"]

    new = until(lambda: (pod := group.named_by("cache-sentinel-0")) != old and pod, "a failover")
    until(lambda: shards.ask("ring-1-1", "ROLE")[0] == "master", "an election")
    assert group.ask(new, "SET key newer") == ["OK"]
    until(lambda: shards.ask("ring-1-1", f"SET {key} newer") == ["OK"], "a write")
    group.signal(old, "CONT")
    shards.signal("ring-1-0", "CONT")
    until(lambda: group.everywhere("GET key") == [["newer"]] * 3, "the old primary to follow")
    until(lambda: shards.ask("ring-1-0", "READONLY", f"GET {key}") == ["OK", "newer"], "the old owner to follow")

    reinstalled.install("logLevel=debug")
    assert (group.succeeds(old), shards.replaces("ring-1-0")) == (new, "ring-1-1")
    assert (group.everywhere("GET key"), shards.routed(f"GET {key}")) == ([["newer"]] * 3, ["newer"])


def test_the_services_follow_when_the_node_of_a_primary_dies(group, shards):
    node, old, owner = node_of_primaries(group, shards)
    key = shards.key_on(owner)
    assert group.ask(old, "SET key replicated", "WAIT 2 60000") == ["OK", "2"]
    assert shards.ask(owner, f"SET {key} replicated", "WAIT 1 60000") == ["OK", "1"]
    with group.load(lossless=False) as writer, shards.load(lossless=False) as cluster_writer:
        run(CLUSTER, "stop-node", node)
        try:
            group.namespace.kubectl("delete", "pod", old, owner, "--wait=false")
            new, heir = until(lambda: (pod := group.primary()) != old and pod, "a successor"), shards.replaces(owner)
            writer.goes_on()
            cluster_writer.goes_on()
            for metadata in group.pods()[old]["metadata"], shards.pods()[owner]["metadata"]:
                assert metadata["deletionTimestamp"]
                assert "redshank.io/role" not in metadata["labels"]
            assert group.cli("GET key", "SET key newer") == ["replicated", "OK"]
            assert shards.routed(f"GET {key}", f"SET {key} newer") == ["replicated", "OK"]
            until(lambda: all(it.condition("Ready")["status"] == "True" for it in (group, shards)), "both to be Ready")
        finally:
            run(CLUSTER, "start-node", node)
    until(lambda: old in group.pods("replica") and owner in shards.pods("replica"), "the old primaries' return")
    assert group.agrees() == new
    shards.is_whole(3, 1)
    assert (group.everywhere("GET key"), shards.ask(heir, f"GET {key}")) == ([["newer"]] * 3, ["newer"])


def test_draining_the_node_of_a_primary_loses_nothing(group, shards):
    (node, old, owner), namespace = node_of_primaries(group, shards), group.namespace
    until(lambda: all(it["status"]["disruptionsAllowed"] == 1 for it in namespace.items("pdb")), "the budgets")
    with group.load(), shards.load():
        try:
            ours = "--pod-selector=app.kubernetes.io/instance in (cache, ring)"
            namespace.kubectl("drain", node, ours, "--delete-emptydir-data", "--timeout=150s")
            group.succeeds(old)
            shards.replaces(owner)
            group.agrees()
            shards.is_whole(3, 1)
            assert node not in [pod["spec"]["nodeName"] for pod in (group.pods() | shards.pods()).values()]
        finally:
            namespace.kubectl("uncordon", node)


def test_the_next_operator_finishes_a_rebalance(operator, shards):
    with shards.load():
        shards.apply(RING | {"shards": 4, "rebalance": UNSPREAD | {"slotsPerMove": 256}}).reaches("MovingSlots")
        operator.namespace.kubectl("delete", "pod", operator.leader(), "--grace-period=1")
        assert shards.status()["slotsToMove"] > 0
        shards.is_whole(4, 1)
    assert shards.shares() == [4096] * 4
