"""A Cluster keeps every slot and every key through failures and changes."""

import itertools

import pytest

from driver import ROOT, eventually, until
from shards import Shards

pytestmark = pytest.mark.long

CLUSTER = {"topology": "Cluster", "shards": 3}


def test_three_shards_go_to_five_and_back_under_load_while_nodes_are_killed(shards):
    # With an AOF and no replicas, even a killed primary has every write that it acknowledged.
    spec = CLUSTER | {"replicas": 0, "storage": {"size": "1Gi"}, "settings": {"appendonly": "yes"}}
    shards.apply(spec | {"rebalance": {"slotsPerMove": 512}}).is_whole(3, 0)
    shards.on_primaries(*(f"SET filler{number} value" for number in range(1000)))

    with shards.load():
        shards.namespace.kubectl("scale", "redshank/cache", "--replicas=5")
        for victim in "cache-2-0", "cache-3-0":  # the first source, and the first target
            shards.reaches("MovingSlots")
            assert shards.status()["slotsToMove"] > 0
            shards.signal(victim, "KILL")
            until(lambda pod=victim: shards.processes()[pod][1] == 1, f"{victim} to restart")
        shards.is_whole(5, 0)
        assert (sorted(shards.shares()), shards.status()["slotsToMove"]) == ([3276] + [3277] * 4, 0)

        shards.apply(spec | {"rebalance": {"slotsPerMove": 2048}}).is_whole(3, 0)
        assert sorted(shards.shares()) == [5461, 5461, 5462]
    assert [len(shards.namespace.items(kind)) for kind in ("statefulsets", "pdb", "pvc")] == [3, 3, 5]
    assert sum(map(len, shards.on_primaries("KEYS filler*"))) == 1000

    # One shard gets 24 MB in 60 slots, and is asked to share them.
    slots = shards.cli(*(f"CLUSTER KEYSLOT big{number}" for number in range(400)))
    crowded = [f"big{number}" for number, slot in enumerate(slots) if int(slot) < 3276][:60]
    shards.on_primaries(*(f"SETRANGE {key} 400000 x" for key in crowded))
    assert len(shards.ask("cache-0-0", "KEYS big*")) == 60
    shards.apply(spec | {"rebalance": {"by": "Memory", "slotsPerMove": 4096}}).is_whole(3, 0)
    assert all(15 <= len(keys) <= 25 for keys in shards.on_primaries("KEYS big*"))


def test_failovers_a_roll_and_outside_clients_with_no_disk(shards):
    spec = CLUSTER | {"rebalance": {"spreadPrimaries": False}}
    shards.apply(spec).is_whole(3, 1)
    zones = shards.placement()
    assert all(zones[f"cache-{shard}-0"] != zones[f"cache-{shard}-1"] for shard in range(3))

    # A primary comes back empty, sooner than the others would find it failed.
    key = shards.key_on("cache-1-0")
    assert shards.ask("cache-1-0", f"SET {key} kept", "WAIT 1 60000") == ["OK", "1"]
    shards.signal("cache-1-0", "KILL")
    assert shards.replaces("cache-1-0") == "cache-1-1"
    shards.is_whole(3, 1)
    assert shards.ask("cache-1-0", "READONLY", f"GET {key}") == ["OK", "kept"]

    with shards.load():
        shards.request("cache-1-0", "promote")
        assert shards.replaces("cache-1-1") == "cache-1-0"
        image = shards.namespace.tag_image("cluster")
        shards.apply(spec | {"image": image}).settled()
    pods = shards.pods()
    assert {pod["spec"]["containers"][0]["image"] for pod in pods.values()} == {image}
    by_age = sorted(pods, key=lambda name: pods[name]["metadata"]["creationTimestamp"])
    assert by_age == [f"cache-{shard}-{ordinal}" for shard in range(3) for ordinal in (1, 0)]

    # The redirects that a client gets through one node port lead to the others.
    shards.apply(spec | {"image": image, "externalAccess": {"type": "NodePort"}}).settled()
    ports = {name: shards.namespace.get("service", f"{name}-external")["spec"]["ports"][0]["nodePort"] for name in pods}
    outside = {name: (pod["status"]["hostIP"], ports[name]) for name, pod in pods.items()}
    host, port = outside["cache-0-1"]
    wanted = [*map(str, outside["cache-1-1"])]
    until(lambda: wanted in map(list, itertools.pairwise(shards.cli("CLUSTER SLOTS", host=host, port=port))), "gossip")
    assert shards.routed(f"GET {key}", host=host, port=port) == ["kept"]

    shards.apply(spec | {"image": image, "replicas": 0}).is_whole(3, 0)
    assert (shards.routed(f"GET {key}"), len(shards.namespace.items("services"))) == (["kept"], 2)


def test_a_cluster_with_replicas_grows_and_forms_again_when_every_address_changes(namespace):
    namespace.kubectl("apply", "--filename", ROOT / "samples/cluster.yaml")
    shards = Shards(namespace, "catalog").settled()
    assert shards.ask(shards.primaries()[0], "FT.CREATE docs PREFIX 1 doc: SCHEMA n NUMERIC") == ["OK"]
    shards.on_primaries(*(f"HSET doc:{number} n {number}" for number in range(100)))
    with shards.load():
        change = '{"spec": {"shards": 4, "rebalance": {"slotsPerMove": 2048}}}'
        namespace.kubectl("patch", "redshank", "catalog", "--type=merge", "--patch", change)
        assert shards.settled().shares() == [4096] * 4
    assert shards.on_primaries("FT.SEARCH docs '@n:[10 inf]' LIMIT 0 0") == [["90"]] * 4
    ids, keys = sorted(node[0] for node in shards.nodes("catalog-0-0")), shards.on_primaries("DBSIZE")

    shards.delete_all()
    shards.is_whole(4, 1)
    assert sorted(node[0] for node in shards.nodes("catalog-3-1")) == ids
    with shards.still() as pods:
        assert [shards.ask(pod, "DBSIZE") for pod in pods] == [count for count in keys for _ in range(2)]


@pytest.mark.rare
def test_primaries_are_spread_over_the_nodes_unless_a_user_has_chosen_them(shards):
    def check_spread():
        shards.check_whole(3, 1)
        nodes = shards.placement()
        choices = itertools.product(*([nodes[f"cache-{shard}-{it}"] for it in range(2)] for shard in range(3)))
        assert len({nodes[pod] for pod in shards.primaries()}) == max(len(set(choice)) for choice in choices)

    shards.apply(CLUSTER)
    eventually(check_spread, "the first primaries to be spread")
    with shards.load():
        nodes, primaries = shards.placement(), shards.primaries()
        heir = next(pod for pod in nodes if pod not in primaries and nodes[pod] in map(nodes.get, primaries))
        shards.request(heir, "promote")
        until(lambda: "redshank.io/chosen" in shards.pods()[heir]["metadata"]["annotations"], "the switchover")
        # The other shards may make way, and this one stays as it was asked to be.
        shards.is_whole(3, 1)
        assert heir in shards.primaries()

        shards.apply(CLUSTER | {"podTemplate": {"metadata": {"annotations": {"turn": "1"}}}})
        eventually(check_spread, "the primaries to be spread after the roll")


@pytest.mark.rare
def test_a_cluster_hibernates_and_wakes_with_its_keys(shards):
    spec = CLUSTER | {"shards": 2, "storage": {"size": "1Gi"}}
    shards.apply(spec).is_whole(2, 1)
    shards.on_primaries(*(f"SET key{number} value" for number in range(100)))
    keys = shards.on_primaries("DBSIZE")
    assert sum(int(count) for (count,) in keys) == 100

    shards.apply(spec | {"hibernate": True}).reaches("Hibernating")
    assert (shards.pods(), len(shards.namespace.items("pvc"))) == ({}, 4)
    shards.apply(spec).is_whole(2, 1)
    assert shards.on_primaries("DBSIZE") == keys
