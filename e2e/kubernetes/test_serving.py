"""A deployment serves, and keeps its data and its password."""

import json

from driver import ROOT, VERSION, Redshank, until


def test_data_written_through_the_service_outlives_the_pod(stored):
    password, process = stored.password(), stored.process()
    assert stored.cli("GET key", password="wrong")[0].startswith("WRONGPASS")
    assert stored.cli("HSET user name Ada", "RPUSH queue a b") == ["1", "2"]

    stored.namespace.kubectl("delete", "pod", stored.pod_name)
    assert stored.cli("GET key", "HGET user name", "LLEN queue", password=password) == ["kept", "Ada", "2"]
    assert stored.process() != process

    stored.settled()
    row = stored.namespace.kubectl("get", "redshank", "cache", "--no-headers").split()
    assert row[:6] == ["cache", "Standalone", "True", "UpToDate", VERSION, "cache-0-0"]
    assert ("Normal", "Ready") in stored.events()
    assert "redis_connected_clients" in stored.namespace.http(stored.pod_name, 9121, "/metrics")


def test_a_deleted_resource_leaves_its_volume_to_the_next(stored):
    namespace = stored.namespace
    namespace.kubectl("delete", "redshank", "cache")
    until(lambda: not namespace.items("pods,statefulsets,services,secrets,poddisruptionbudgets"), "the clean-up")
    assert stored.apply({"storage": {"size": "1Gi"}}).settled().cli("GET key") == ["kept"]


def test_orphaned_objects_are_taken_back_without_a_restart(stored):
    before = stored.process(), stored.password()
    stored.namespace.kubectl("delete", "redshank", "cache", "--cascade=orphan")
    stored.apply({"storage": {"size": "1Gi"}}).settled()
    assert (stored.process(), stored.password()) == before
    assert stored.namespace.get("statefulset", "cache-0")["metadata"]["ownerReferences"][0]["name"] == "cache"


def test_the_samples_run(namespace):
    # The scenarios of their topologies run those that are left out.
    samples = [
        sample for sample in (ROOT / "samples").iterdir() if sample.stem in ("standalone", "diskless", "customized")
    ]
    namespace.kubectl("apply", *(f"--filename={sample}" for sample in samples))
    namespace.kubectl("wait", "redshanks", "--all", "--for=condition=Progressing=False", "--timeout=150s")
    cache, scratch, sessions = (Redshank(namespace, name) for name in ["cache", "scratch", "sessions"])

    assert cache.cli("CONFIG GET maxmemory") == ["maxmemory", str(384 << 20)]
    assert scratch.cli("CONFIG GET save", "CONFIG GET maxmemory-policy") == [
        "save",
        "",
        "maxmemory-policy",
        "allkeys-lru",
    ]
    assert sessions.cli("CONFIG GET save", "CONFIG GET maxclients") == ["save", "300 1 60 1000", "maxclients", "5000"]
    assert sessions.pod()["metadata"]["labels"]["team"] == "shop"
    assert sessions.pod()["spec"]["terminationGracePeriodSeconds"] == 300
    claims = [claim["metadata"]["name"] for claim in namespace.items("persistentvolumeclaims")]
    assert claims == ["data-cache-0-0", "data-sessions-0-0"]
    assert len(namespace.items("pods", "--selector=app.kubernetes.io/instance=cache,redshank.io/role=primary")) == 1


def test_a_diskless_cache_with_the_longest_name_can_be_evicted_and_returns_empty(namespace):
    cache = Redshank(namespace, "a" * 40).apply({}).settled()
    assert cache.cli("SET key value") == ["OK"]
    uid = cache.process()[0]
    eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": cache.pod_name}}
    path = f"/api/v1/namespaces/{namespace.name}/pods/{cache.pod_name}/eviction"
    until(
        lambda: namespace.kubectl("create", "--raw", path, "--filename=-", stdin=json.dumps(eviction)), "the eviction"
    )
    until(lambda: (pod := cache.pod()) and pod["metadata"]["uid"] != uid, "a new pod")
    assert cache.cli("DBSIZE") == ["0"]


def test_a_named_password_secret_is_waited_for_and_used(cache):
    cache.apply({"auth": {"passwordSecret": {"name": "mine", "key": "word"}}})
    cache.reaches("SecretMissing", r"^spec\.auth\.passwordSecret: Secret mine")
    password = 'two "words" #1'
    cache.namespace.kubectl("create", "secret", "generic", "mine", "--from-file=word=/dev/stdin", stdin=password + "\n")
    assert cache.settled().cli("PING", password=password) == ["PONG"]
    assert cache.namespace.get("secret", "cache-auth") is None


def test_drift_is_repaired_but_a_lost_password_is_not_replaced(stored):
    namespace, process, password = stored.namespace, stored.process(), stored.password()
    config = namespace.get("configmap", "cache-config")["data"]
    namespace.kubectl("patch", "configmap", "cache-config", "--patch", '{"data": {"redis.conf": "port 1"}}')
    namespace.kubectl("delete", "service", "cache")
    until(lambda: namespace.get("configmap", "cache-config")["data"] == config, "the ConfigMap's repair")
    until(lambda: namespace.get("service", "cache"), "the Service's return")

    namespace.kubectl("delete", "secret", "cache-auth")
    namespace.kubectl("annotate", "redshank", "cache", "look=now")
    stored.reaches("SecretMissing", "cache-auth")
    namespace.kubectl("create", "secret", "generic", "cache-auth", "--from-file=password=/dev/stdin", stdin=password)
    namespace.kubectl("annotate", "redshank", "cache", "look-")
    assert stored.settled().process() == process


def test_an_object_of_the_same_name_is_not_taken_over(cache):
    cache.namespace.kubectl("create", "service", "clusterip", "cache", "--tcp=80")
    theirs = cache.namespace.get("service", "cache")
    cache.apply({}).reaches("NameConflict", "Service cache belongs to something else")
    assert cache.namespace.get("service", "cache") == theirs
    assert not cache.namespace.items("statefulsets,secrets")
