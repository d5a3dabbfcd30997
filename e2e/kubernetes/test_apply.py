"""What the API server refuses at apply."""

import re

import pytest

from driver import CommandError, Namespace, Redshank

DISK = {"storage": {"size": "1Gi"}}
SENTINEL = {"topology": "Sentinel"}


def user(name, rules):
    return {"auth": {"users": [{"name": name, "rules": rules, "passwordSecret": {"name": "app"}}]}}


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (
            {"topology": "Ring"},
            'spec.topology: Unsupported value: "Ring": supported values: "Standalone", "Sentinel", "Cluster"',
        ),
        ({"topology": "Cluster"}, "is required for topology Cluster"),
        ({"topology": "Cluster", "shards": 1}, "spec.shards: Invalid"),
        (SENTINEL | {"shards": 3}, "is for topology Cluster"),
        ({"externalAccess": {"type": "NodePort"}}, "needs topology Sentinel or Cluster"),
        ({"replicas": 1}, "needs topology Sentinel"),
        ({"sentinel": {}}, "needs topology Sentinel"),
        (SENTINEL | {"replicas": -1}, "spec.replicas: Invalid"),
        (SENTINEL | {"sentinel": {"count": 2}}, "spec.sentinel.count: Invalid"),
        (SENTINEL | {"sentinel": {"quorum": 4}}, "cannot be more than count"),
        (SENTINEL | {"sentinel": {"group": "my master"}}, "spec.sentinel.group: Invalid"),
        ({"durability": "Quorum"}, "Quorum needs topology Sentinel or Cluster"),
        (SENTINEL | {"durability": "Quorum", "replicas": 1}, "must be 2 or more for durability Quorum"),
        ({"topology": "Cluster", "shards": 3, "durability": "Quorum"}, "must be 2 or more for durability Quorum"),
        ({"settings": {"durability": "quorum"}}, "use spec.durability"),
        ({"settings": {"deployment-id": "x"}}, "deployment-id is managed by the operator"),
        ({"storge": {}}, 'unknown field "spec.storge"'),
        ({"storage": {}}, "spec.storage.size: Required"),
        ({"storage": {"size": "1GB"}}, "in units such as Mi or Gi, with no B"),
        ({"resources": {"limits": {"memory": "512m"}}}, "512m is half a byte"),
        ({"resources": {"requests": {"memory": "1GB"}}}, "spec.resources.requests[memory]: Invalid"),
        ({"hibernate": True}, "needs storage, or the data would be lost"),
        ({"tls": {"mode": "None"}}, "cannot be None: remove spec.tls"),
        ({"service": {"type": "NodePort", "loadBalancerSourceRanges": ["192.0.2.0/24"]}}, "needs type LoadBalancer"),
        ({"inheritedMetadata": {"labels": {"redshank.io/role": "primary"}}}, "has a key that is the operator's"),
        ({"storage": {"size": 1}}, "must be 1Mi or more"),
        ({"resources": {"limits": {"memory": "lots"}}}, "spec.resources.limits[memory]: Invalid"),
        ({"resources": {"limits": {"cpu": -1}}}, "spec.resources.limits.cpu: Invalid"),
        ({"image": "two words"}, "spec.image: Invalid"),
        ({"auth": {"passwordSecret": {"name": "../x"}}}, "spec.auth.passwordSecret.name: Invalid"),
        ({"settings": {"port": 1}}, "port is managed by the operator"),
        ({"settings": {"hz": 10, "admin-port": 1}}, "admin-port is managed by the operator"),
        ({"settings": {"PORT": 1}}, "PORT is not the lower-case name"),
        ({"settings": {"hz 1\nport": 1}}, "is not the lower-case name"),
        ({"settings": {"requirepass": "x"}}, "requirepass concerns secrets"),
        (user("default", "+get"), "are the operator's"),
        (user("app", "+get >secret"), "use passwordSecret"),
        (user("app", "+get\nuser other on"), "spec.auth.users[0].rules: Invalid"),
        ({"restore": {}}, "needs exactly one of backup, location, file, files, archive, live"),
        ({"restore": {"file": {}}}, "needs exactly one of s3, gcs, azure, volume"),
        ({"restore": {"live": {"address": "no-port"}}}, "spec.restore.live.address: Invalid"),
    ],
    ids=str,
)
def test_a_bad_spec_is_refused(spec, message):
    with pytest.raises(CommandError, match=re.escape(message)):
        Redshank(Namespace("default"), "refused").apply(spec, "--dry-run=server")


@pytest.mark.parametrize("name", ["a" * 41, "1cache", "my.cache"])
def test_a_name_that_its_objects_could_not_have_is_refused(name):
    with pytest.raises(CommandError, match="metadata.name"):
        Redshank(Namespace("default"), name).apply({}, "--dry-run=server")


def test_storage_required_tls_and_a_restore_cannot_be_added_later(namespace):
    store, cache = Redshank(namespace, "store").apply(DISK), Redshank(namespace).apply({"paused": True})
    changes = [
        (cache, DISK, "cannot be added or removed"),
        (store, {}, "cannot be added or removed"),
        (cache, {"tls": {}}, "go through mode Preferred"),
        (cache, {"restore": {"backup": "monday"}}, "is for a new resource alone"),
        (store, {"storage": {"size": "1Gi", "storageClassName": "fast"}}, "spec.storage.storageClassName"),
    ]
    for resource, spec, message in changes:
        with pytest.raises(CommandError, match=message):
            resource.apply(spec)
    store.apply({"storage": {"size": "1024Mi"}}).settled()


def test_sentinels_have_defaults_and_neither_their_group_nor_the_topology_can_change(cache):
    cache.apply(SENTINEL | {"paused": True, "sentinel": {}})
    timing = {"downAfterMilliseconds": 5000, "failoverTimeoutMilliseconds": 30000, "parallelSyncs": 1}
    assert cache.namespace.get("redshank", "cache")["spec"]["sentinel"] == {"count": 3, "group": "mymaster"} | timing
    with pytest.raises(CommandError, match="spec.sentinel.group.*cannot be changed"):
        cache.apply(SENTINEL | {"sentinel": {"group": "other"}})
    with pytest.raises(CommandError, match="only be changed from Standalone to Sentinel"):
        cache.apply({"topology": "Standalone"})
    with pytest.raises(CommandError, match="to scale Sentinel, change spec.replicas"):
        cache.namespace.kubectl("scale", "redshank/cache", "--replicas=5")


def test_fields_are_explained_and_defaulted(cache):
    assert "a cache with no disk" in " ".join(cache.namespace.kubectl("explain", "redshank.spec.storage").split())
    cache.apply({"auth": {"passwordSecret": {"name": "mine"}}})
    spec = cache.namespace.get("redshank", "cache")["spec"]
    assert spec == {"topology": "Standalone", "auth": {"passwordSecret": {"name": "mine", "key": "password"}}}
