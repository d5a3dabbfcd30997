"""The operator itself: how it is installed, and what it may do."""

import json
import time
from contextlib import ExitStack

import pytest

from backups import back_up
from driver import CHART, CLUSTER, ROOT, CommandError, Namespace, run, until
from shards import Shards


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
    operator.install()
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


@pytest.mark.rare
def test_writes_resume_soon_when_one_node_takes_the_primary_and_the_leader(reinstalled, group, capsys):
    reinstalled.install(on_workers=True)
    operators = {pod["metadata"]["name"]: pod["spec"]["nodeName"] for pod in reinstalled.namespace.items("pods")}
    assert len(set(operators.values())) == 2, "the replicas of the operator share a node"
    first, node = group.apply({"topology": "Sentinel"}).agrees(), operators[reinstalled.leader()]
    (old,) = (pod for pod, place in group.placement().items() if place == node and "-sentinel-" not in pod)
    if old != first:
        group.request(old, "promote")
        group.succeeds(first)
    assert (group.agrees(), operators[reinstalled.leader()]) == (old, node)

    with group.load(lossless=False) as writer:
        run(CLUSTER, "stop-node", node)
        try:
            writer.goes_on()
            pause = writer.longest_pause()
        finally:
            run(CLUSTER, "start-node", node)
    with capsys.disabled():
        print(f"\nWrites through the Service paused for {pause:.1f} s")
    until(lambda: old in group.pods("replica"), "the old primary's return")
    group.agrees()
    assert pause < 15


@pytest.mark.alone
@pytest.mark.rare
def test_a_change_completes_after_the_connections_to_the_api_server_have_gone_silent(operator, cache):
    def process():
        leader = operator.leader()
        return leader, operator.namespace.get("pod", leader)["status"]["containerStatuses"][0]["restartCount"]

    cache.apply({}).settled()
    before, inside = process(), operator.namespace.network_of(operator.leader())
    sockets = inside("ss", "--no-header", "--tcp", "--numeric", "state", "established", "dport", "=", ":443")
    ports = [line.split()[2].rpartition(":")[2] for line in sockets.splitlines()]
    assert ports
    with ExitStack() as cuts:
        for port in ports:
            rule = ["INPUT", "--protocol", "tcp", "--source-port", "443", "--destination-port", port, "--jump", "DROP"]
            inside("iptables", "--insert", *rule)
            cuts.callback(inside, "iptables", "--delete", *rule)
        started = time.monotonic()
        cache.apply({"settings": {"maxclients": 9}}).settled()
        assert time.monotonic() - started < 120
        assert process() == before, "it took another process"
    assert cache.cli("CONFIG GET maxclients") == ["maxclients", "9"]


@pytest.mark.rare
def test_two_namespaces_with_assigned_users_a_cluster_domain_and_json_logs(
    reinstalled, group, other_namespace, admission, volume
):
    namespace, user = group.namespace, 1000680000
    watched = f"watchNamespaces={{{namespace.name},{other_namespace.name}}}"
    reinstalled.install(watched, "openshift=true", "clusterDomain=cluster.local", "logFormat=json")
    assert not reinstalled.may("get", "secrets", "default")
    # OpenShift refuses a pod that names its own. Here such a pod keeps them, and is found out below.
    names_none = " && ".join(f"!has(object.spec.securityContext.{it})" for it in ("runAsUser", "runAsGroup", "fsGroup"))
    assigned = {"/spec/securityContext/runAsUser": user, "/spec/securityContext/fsGroup": user}
    admission.set("pods", assigned, when=f"has(object.spec.securityContext) && {names_none}")

    group.apply({"topology": "Sentinel", "replicas": 1, "storage": {"size": "1Gi"}, "logFormat": "Json"})
    # Redirects hold names only with TLS.
    shards = Shards(other_namespace, options=("--tls", "--insecure"))
    shards.apply({"topology": "Cluster", "shards": 2, "replicas": 0, "tls": {}})
    primary, domain = group.agrees(servers=2), f"{namespace.name}.svc.cluster.local"
    host = group.ask("cache-sentinel-0", "SENTINEL GET-MASTER-ADDR-BY-NAME mymaster")[0]
    assert (host, group.cli("SET key kept", host=host)) == (f"{primary}.cache-members.{domain}", ["OK"])
    assert namespace.secret("cache-connection", "host") == f"cache.{domain}"
    shards.is_whole(2, 0)
    redirect = f"MOVED 12539 cache-1-0.cache-members.{other_namespace.name}.svc.cluster.local:6379"
    until(lambda: shards.ask("cache-0-0", "GET key")[0] == redirect, "the whole name in a redirect")

    assert back_up(group, "monday", volume)["keys"] == int(group.cli("DBSIZE")[0])
    pods = namespace.items("pods")
    assert [pod["spec"]["securityContext"]["runAsUser"] for pod in pods] == [user] * 6
    for log in [reinstalled.logs(), *(namespace.kubectl("logs", pod["metadata"]["name"]) for pod in pods)]:
        assert log and all({"timestamp", "level", "message"} <= json.loads(line).keys() for line in log.splitlines())


def test_an_install_for_one_namespace_has_no_rights_outside_it(reinstalled, cache):
    name = cache.namespace.name
    assert reinstalled.may("delete", "pods", "default")
    assert not any(reinstalled.may(verb, "secrets", name) for verb in ("list", "watch"))
    assert all(reinstalled.may("delete", resource, name) for resource in ("secrets", "persistentvolumeclaims"))

    reinstalled.install(f"watchNamespaces={{{name}}}")
    assert cache.apply({}).settled().cli("PING") == ["PONG"]
    assert reinstalled.may("get", "secrets", name)
    assert not reinstalled.may("get", "secrets", "default")
    assert not reinstalled.may("list", "redshanks", "default")
    assert "WARN" not in reinstalled.logs()


def test_a_second_release_leaves_the_crd_to_the_first(namespace):
    options = ["--namespace", namespace.name, f"--set=watchNamespaces={{{namespace.name}}}", "--dry-run=server"]
    assert "does not manage the CRD" in run("helm", "install", "second", CHART, *options)


def test_the_crd_can_be_applied_client_side():
    assert "configured" in Namespace("default").kubectl("apply", "--filename", ROOT / "crds", "--dry-run=server")


@pytest.mark.parametrize(
    "value", ["replicas=2", "logLevel=loud", "logFormat=xml", "openshift=maybe", "watchNamespaces={Not_A_Name}"]
)
def test_a_bad_chart_value_is_refused(value):
    with pytest.raises(CommandError, match="schema"):
        run("helm", "template", CHART, f"--set={value}")
