"""The operator or a node goes away. These scenarios share a Standalone server and a Sentinel deployment."""

import pytest

from driver import CLUSTER, VERSION, Redshank, run, until
from group import Group

pytestmark = pytest.mark.alone

WRITES = r'api_requests_total\{method="(?:POST|PUT|PATCH|DELETE)"'


@pytest.fixture(scope="module")
def deployments(shared_namespace):
    # The API server rewrites each of these values.
    resources = {"requests": {"cpu": "0.05"}, "limits": {"memory": "1024Mi"}}
    template = {"spec": {"hostNetwork": False, "containers": [{"name": "server", "env": [{"name": "A", "value": ""}]}]}}
    store = Redshank(shared_namespace, "store")
    store.apply({"storage": {"size": "1024Mi"}, "resources": resources, "podTemplate": template})
    group = Group(shared_namespace).apply({"topology": "Sentinel", "sentinel": {"downAfterMilliseconds": 3000}})
    assert store.settled().cli("SET key kept") == ["OK"]
    return store, group


@pytest.fixture
def store(deployments):
    return deployments[0].settled()


@pytest.fixture
def group(deployments):
    yield deployments[1].settled()
    print(deployments[1].namespace.describe())


def test_at_rest_the_operator_writes_nothing(operator, store, group):
    namespace = store.namespace
    others = ["redshanks", "--all-namespaces", "--field-selector=metadata.namespace!=default"]
    until(lambda: len(namespace.items(*others)) == 2, "quiet")
    until(lambda: all(("Normal", "UpToDate") in cache.events() for cache in (store, group)), "the last events")
    with group.load():
        writes = operator.metric(WRITES)
        for turn in range(3):
            reconciles = operator.metric("reconciles_total")
            store.cli(f"SET key{turn} value")
            namespace.kubectl("annotate", "redshanks", "--all", f"turn={turn}", "--overwrite")
            until(lambda before=reconciles: operator.metric("reconciles_total") >= before + 2, "the reconciles")
        assert operator.metric(WRITES) == writes


def test_an_upgrade_of_the_operator_alone_restarts_no_pod(reinstalled, store, group):
    def state():
        return store.process(), store.published(), group.processes(), group.published(), group.primary()

    before = state()
    reinstalled.install("serverImage.tag=absent")
    newer = Redshank(store.namespace, "newer").apply({"imagePullPolicy": "Never"})
    newer.reaches("PodFailing", "cannot pull localhost/redshank:absent")
    assert state() == before
    for cache in store, group:
        assert cache.settled().status()["defaultImage"] == f"localhost/redshank:{VERSION}"

    reinstalled.install("logLevel=debug")
    newer.settled()
    assert state() == before
    store.namespace.kubectl("delete", "redshank", "newer")


def test_pods_return_and_sentinels_fail_over_with_the_operator_uninstalled(reinstalled, store, group):
    old = group.primary()
    reinstalled.uninstall()
    group.signal(old, "STOP")
    store.namespace.kubectl("delete", "pod", store.pod_name)
    assert store.cli("GET key") == ["kept"]

    new = until(lambda: (pod := group.named_by("cache-sentinel-0")) != old and pod, "a failover")
    assert group.ask(new, "SET key newer") == ["OK"]
    group.signal(old, "CONT")
    until(lambda: group.everywhere("GET key") == [["newer"]] * 3, "the old primary to follow")

    reinstalled.install("logLevel=debug")
    assert group.succeeds(old) == new
    assert group.everywhere("GET key") == [["newer"]] * 3


def test_the_service_follows_when_the_primarys_node_dies(group):
    old = group.primary()
    node = group.pods()[old]["spec"]["nodeName"]
    assert group.ask(old, "SET key replicated", "WAIT 2 60000") == ["OK", "2"]
    with group.load(lossless=False) as writer:
        run(CLUSTER, "stop-node", node)
        try:
            group.namespace.kubectl("delete", "pod", old, "--wait=false")
            new = until(lambda: (pod := group.primary()) != old and pod, "a successor")
            writer.goes_on()
            assert group.pods()[old]["metadata"]["deletionTimestamp"]
            assert "redshank.io/role" not in group.pods()[old]["metadata"]["labels"]
            assert group.cli("GET key", "SET key newer") == ["replicated", "OK"]
            assert group.condition("Ready")["status"] == "True"
        finally:
            run(CLUSTER, "start-node", node)
    until(lambda: old in group.pods("replica"), "the old primary's return")
    assert group.agrees() == new
    assert group.everywhere("GET key") == [["newer"]] * 3


def test_draining_the_primarys_node_loses_nothing(group):
    old = group.primary()
    node, namespace = group.pods()[old]["spec"]["nodeName"], group.namespace
    budgets = ["cache-0", "cache-sentinel"]
    until(lambda: all(namespace.get("pdb", it)["status"]["disruptionsAllowed"] == 1 for it in budgets), "the budgets")
    with group.load():
        try:
            ours = "--pod-selector=app.kubernetes.io/instance=cache"
            namespace.kubectl("drain", node, ours, "--delete-emptydir-data", "--timeout=150s")
            group.succeeds(old)
            group.agrees()
            assert node not in [pod["spec"]["nodeName"] for pod in group.pods().values()]
        finally:
            namespace.kubectl("uncordon", node)
