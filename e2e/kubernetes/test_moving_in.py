"""A cluster that goes on serving is copied into one with another number of shards."""

import pytest

from driver import until
from outsiders import await_pods, start
from shards import Shards

pytestmark = pytest.mark.long

NODES = ["valkey-0", "valkey-1", "valkey-2"]


def form_valkey_cluster(namespace) -> Shards:
    """Three primaries, with the password `valkey`."""
    options = ["--requirepass", "valkey", "--cluster-enabled", "yes", "--repl-diskless-sync-delay", "0"]
    for name in NODES:
        start(namespace, name, ["valkey-server", *options], 6379)
    await_pods(namespace, *NODES)
    source = Shards(namespace, NODES[0])
    source.lasting_password = "valkey"
    addresses = [namespace.get("pod", name)["status"]["podIP"] for name in NODES]
    for number, address in enumerate(addresses):
        slots = f"{16384 * number // 3} {16384 * (number + 1) // 3 - 1}"
        commands = [f"CLUSTER SET-CONFIG-EPOCH {number + 1}", f"CLUSTER ADDSLOTSRANGE {slots}"]
        commands += [f"CLUSTER MEET {earlier} 6379" for earlier in addresses[:number]]
        assert set(source.cli(*commands, host=address, password="valkey")) == {"OK"}

    def serves(address: str) -> bool:
        return "cluster_state:ok" in source.cli("CLUSTER INFO", host=address, password="valkey")

    until(lambda: all(map(serves, addresses)), "the Valkey cluster")
    return source


@pytest.mark.rare
def test_three_shards_of_valkey_under_load_move_into_two_with_nothing_lost(shards, valkey):
    namespace = shards.namespace
    namespace.put_secret("source", {"right": "valkey", "wrong": "mistaken"})
    source = form_valkey_cluster(namespace)

    def spec(key="right", **live):
        live |= {"address": f"{NODES[0]}:6379", "passwordSecret": {"name": "source", "key": key}}
        return {"topology": "Cluster", "shards": 2, "storage": {"size": "1Gi"}, "restore": {"live": live}}

    with source.load(lossless=False, service=NODES[0]) as writer:
        shards.apply(spec("wrong")).reaches("RestoreFailed", r"^spec\.restore\.live\.passwordSecret: ")
        shards.apply(spec()).reaches("Copying", "the 3 shards")
        until(lambda: "lagBytes" in shards.status()["restore"], "the lag")
        assert shards.condition("Ready")["status"] == "False"

        # The other shard fails over, so the copy must begin anew.
        (primary,) = [pod for pod in shards.pods("primary") if pod.startswith("cache-1-")]
        namespace.kubectl("delete", "pod", primary)
        shards.replaces(primary)
        writer.goes_on()
        shards.apply(spec(cutOver="StopWrites")).is_whole(shards=2, replicas=1)
    assert writer.lines[-1].startswith("refused")
    assert writer.acknowledged() - shards.written(writer.key) == set()
    assert shards.status()["restore"]["phase"] == "Complete"
    assert shards.routed("SET own write") == ["OK"]
