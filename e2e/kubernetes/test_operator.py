"""The operator itself: how it is installed, what it may do, and how it behaves at rest."""

import json

import pytest

from driver import CHART, ROOT, VERSION, CommandError, Namespace, Redshank, run, until

WRITES = r'api_requests_total\{method="(?:POST|PUT|PATCH|DELETE)"'


def test_at_rest_it_writes_nothing(operator, namespace):
    resources = {"requests": {"cpu": "0.05"}, "limits": {"memory": "1024Mi"}}
    template = {"spec": {"hostNetwork": False, "containers": [{"name": "server", "env": [{"name": "A", "value": ""}]}]}}
    cache = Redshank(namespace).apply({"storage": {"size": "1024Mi"}, "resources": resources, "podTemplate": template})
    until(
        lambda: (
            len(namespace.items("redshanks", "--all-namespaces", "--field-selector=metadata.namespace!=default")) == 1
        ),
        "quiet",
    )
    cache.settled()
    until(lambda: ("Normal", "UpToDate") in cache.events(), "the last event")
    writes = operator.metric(WRITES)
    for turn in range(3):
        reconciles = operator.metric("reconciles_total")
        cache.cli(f"SET key{turn} value")
        namespace.kubectl("annotate", "redshank", "cache", f"turn={turn}", "--overwrite")
        until(lambda before=reconciles: operator.metric("reconciles_total") > before, "a reconcile")
    assert operator.metric(WRITES) == writes


def test_no_secret_is_in_logs_events_or_objects(operator, stored):
    namespace = stored.namespace
    stored.apply({"storage": {"size": "1Gi"}, "settings": {"maxclients": "many"}}).reaches("InvalidSetting")
    public = json.dumps(namespace.items("redshanks,pods,statefulsets,configmaps,services,events"))
    public += operator.logs() + namespace.kubectl("logs", stored.pod_name)
    public += namespace.http(stored.pod_name, 9121, "/metrics")
    assert "spec.settings.maxclients" in operator.logs()
    for name, key in [("cache-auth", "password"), ("cache-admin", "token")]:
        assert namespace.secret(name, key) not in public
        assert namespace.get("secret", name)["data"][key] not in public


def test_an_upgrade_of_the_operator_alone_restarts_no_pod(reinstalled, stored):
    before = stored.process(), stored.published()
    reinstalled.install("serverImage.tag=absent")
    newer = Redshank(stored.namespace, "newer").apply({"imagePullPolicy": "Never"})
    newer.reaches("PodFailing", "cannot pull localhost/redshank:absent")
    assert (stored.process(), stored.published()) == before
    assert stored.settled().status()["defaultImage"] == f"localhost/redshank:{VERSION}"

    reinstalled.install("logLevel=debug")
    newer.settled()


def test_a_standby_takes_over_from_a_leader_that_stops_or_is_cut_off(reinstalled, cache):
    operator = reinstalled
    operator.install("replicaCount=2")
    first = operator.leader()
    (standby,) = set(operator.pods()) - {first}
    assert [operator.metric("leader", pod) for pod in (first, standby)] == [1, 0]
    assert [operator.namespace.http(standby, 8080, path) for path in ("/livez", "/readyz")] == ["ok\n", "ok\n"]
    assert operator.metric("reconciles_total", standby) == 0

    operator.namespace.kubectl("delete", "pod", first)
    second = until(lambda: (leader := operator.leader()) != first and leader, "the next leader")
    cache.apply({}).settled()

    # A holder that never renews looks to both replicas like a leader whose node has died.
    operator.namespace.kubectl("patch", "lease", "redshank-operator", "--patch", '{"spec": {"holderIdentity": "gone"}}')
    until(lambda: operator.leader() in operator.pods(), "the lease to run out")
    ended = until(
        lambda: operator.namespace.get("pod", second)["status"]["containerStatuses"][0]["lastState"], "its exit"
    )
    assert "lost the Lease" in ended["terminated"]["message"]
    cache.apply({"settings": {"maxclients": 9}}).settled()


def test_data_outlives_an_uninstall_and_a_pod_returns_without_the_operator(reinstalled, stored):
    reinstalled.uninstall()
    stored.namespace.kubectl("delete", "pod", stored.pod_name)
    assert stored.cli("GET key") == ["kept"]


def test_an_install_for_one_namespace_has_no_rights_outside_it(reinstalled, cache):
    name = cache.namespace.name
    assert reinstalled.may("delete", "pods", "default")
    for verb, resource in [("list", "secrets"), ("patch", "secrets"), ("delete", "persistentvolumeclaims")]:
        assert not reinstalled.may(verb, resource, name)

    reinstalled.install(f"watchNamespace={name}")
    assert cache.apply({}).settled().cli("PING") == ["PONG"]
    assert reinstalled.may("get", "secrets", name)
    assert not reinstalled.may("get", "secrets", "default")
    assert not reinstalled.may("list", "redshanks", "default")
    assert "WARN" not in reinstalled.logs()


def test_a_second_release_leaves_the_crd_to_the_first(namespace):
    options = ["--namespace", namespace.name, f"--set=watchNamespace={namespace.name}", "--dry-run=server"]
    assert "does not manage the CRD" in run("helm", "install", "second", CHART, *options)


def test_the_crd_can_be_applied_client_side():
    assert "configured" in Namespace("default").kubectl("apply", "--filename", ROOT / "crds", "--dry-run=server")


@pytest.mark.parametrize("value", ["replicas=2", "logLevel=loud", "watchNamespace=Not_A_Name"])
def test_a_bad_chart_value_is_refused(value):
    with pytest.raises(CommandError, match="schema"):
        run("helm", "template", CHART, f"--set={value}")
