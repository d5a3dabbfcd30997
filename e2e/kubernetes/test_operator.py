"""The operator itself: how it is installed, and what it may do."""

import json

import pytest

from driver import CHART, ROOT, CommandError, Namespace, run, until


def test_no_secret_is_in_logs_events_or_objects(operator, stored):
    namespace = stored.namespace
    stored.apply({"storage": {"size": "1Gi"}, "settings": {"maxclients": "many"}}).reaches("InvalidSetting")
    public = json.dumps(namespace.items("redshanks,pods,statefulsets,configmaps,services,events"))
    public += operator.logs() + namespace.kubectl("logs", stored.pod_name)
    public += namespace.http(stored.pod_name, 9121, "/metrics")
    assert "spec.settings.maxclients" in operator.logs()
    members = ("cache-credentials", "replication-password")
    for name, key in [("cache-auth", "password"), ("cache-admin", "token"), members]:
        assert namespace.secret(name, key) not in public
        assert namespace.get("secret", name)["data"][key] not in public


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


def test_an_install_for_one_namespace_has_no_rights_outside_it(reinstalled, cache):
    name = cache.namespace.name
    assert reinstalled.may("delete", "pods", "default")
    for verb, resource in [("list", "secrets"), ("delete", "secrets"), ("delete", "persistentvolumeclaims")]:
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
