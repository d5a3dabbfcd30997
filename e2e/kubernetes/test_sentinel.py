"""A Sentinel deployment keeps one primary and its data through failures and changes."""

import pytest

from driver import CLUSTER, ROOT, on_node, run, until
from group import Group

pytestmark = pytest.mark.long

SENTINEL = {"topology": "Sentinel"}
FIND_PRIMARY = """
import sys, redis
login = {"password": input(), "socket_timeout": 30}
sentinel = redis.Sentinel([(sys.argv[1], int(sys.argv[2]))], sentinel_kwargs=login, **login)
print(*sentinel.discover_master("mymaster"), *sentinel.discover_slaves("mymaster")[0])
print(sentinel.master_for("mymaster").set("from", "outside"))
"""


def timing(milliseconds):
    return SENTINEL | {"sentinel": {"downAfterMilliseconds": milliseconds}}


def test_a_standalone_gets_sentinels_and_a_new_image_under_load_with_no_disk(group):
    group.apply({}).settled()
    process = group.process()
    with group.load() as writer:
        group.apply(SENTINEL).settled()
        assert (group.agrees(), group.process(), writer.connections()) == ("cache-0-0", process, 1)

        # A change that no pod survives costs one replica, and no more.
        before = group.processes()
        group.apply(SENTINEL | {"resources": {"requests": {"cpu": 9999}}}).reaches(
            "PodFailing", "Pod cache-0-2: no node"
        )
        group.apply(SENTINEL).settled()
        assert [pod for pod, process in group.processes().items() if process != before[pod]] == ["cache-0-2"]

        image = group.namespace.tag_image("sentinel")
        group.apply(SENTINEL | {"image": image})

        def rolled():
            states = [pod["status"].get("containerStatuses", [{}])[0] for pod in group.pods().values()]
            ready = [state.get("ready") for state in states]
            assert sum(map(bool, ready)) >= 4, "more than one server and one sentinel are down"
            return group.condition("Progressing").get("reason") == "UpToDate"

        until(rolled, "the roll", seconds=400)
    pods = group.pods()
    assert {pod["spec"]["containers"][0]["image"] for pod in pods.values()} == {image}
    born = {name: pod["metadata"]["creationTimestamp"] for name, pod in pods.items()}
    assert born["cache-0-2"] < born["cache-0-1"] < born["cache-0-0"] < born["cache-sentinel-2"]
    assert group.agrees() != "cache-0-0"
    assert group.events().count(("Normal", "NewPrimary")) == 1


def test_replicas_and_sentinels_scale_with_no_ghosts_and_not_while_paused(group):
    def sized(replicas, count, **more):
        return SENTINEL | {"storage": {"size": "1Gi"}, "replicas": replicas, "sentinel": {"count": count}} | more

    group.apply(sized(0, 3)).settled()
    with group.load():
        group.apply(sized(2, 5, paused=True)).reaches("Paused")
        assert group.namespace.get("statefulset", "cache-0")["spec"]["replicas"] == 1
        group.apply(sized(2, 5))
        group.agrees(servers=3, sentinels=5)
        assert group.ask("cache-sentinel-0", "SENTINEL CKQUORUM mymaster")[0].startswith("OK 5 usable")

        group.request("cache-0-2", "promote")
        assert group.succeeds("cache-0-0") == "cache-0-2"
        group.apply(sized(1, 3))
        assert group.agrees(servers=2, sentinels=3) == "cache-0-0"
        assert len(group.namespace.items("persistentvolumeclaims")) == 3

        # The smaller group still elects, and a primary that is deleted hands over first.
        group.namespace.kubectl("delete", "pod", "cache-0-0")
        assert group.succeeds("cache-0-0") == "cache-0-1"

    # A stock client that knows one sentinel's node port is led to the primary's.
    group.apply(sized(1, 3, externalAccess={"type": "NodePort"})).settled()
    pods = group.pods()

    def outside(pod):
        port = group.namespace.get("service", f"{pod}-external")["spec"]["ports"][0]["nodePort"]
        return [pods[pod]["status"]["hostIP"], str(port)]

    found = run(CLUSTER, "python", "-c", FIND_PRIMARY, *outside("cache-sentinel-1"), stdin=group.password())
    assert found.split() == [*outside("cache-0-1"), *outside("cache-0-0"), "True"]
    assert group.apply(sized(1, 3)).agrees(servers=2) == "cache-0-1"
    assert group.namespace.get("service", "cache-0-1-external") is None


def test_failovers_with_no_disk(group):
    # All pods start at once. The sentinels would not find the primary down in the time of this test.
    first = group.apply(timing(3_600_000)).agrees()
    for prefix in ["cache-0-", "cache-sentinel-"]:
        assert len({pod["spec"]["nodeName"] for name, pod in group.pods().items() if name.startswith(prefix)}) == 3
    host = group.cli("SENTINEL GET-MASTER-ADDR-BY-NAME mymaster", service="cache-sentinel", port=26379)[0]
    assert group.cli("SET key kept", "WAIT 2 60000", host=host) == ["OK", "2"]
    assert group.cli("GET key", "ROLE", service="cache-replicas")[:2] == ["kept", "slave"]
    members = [(member["role"], member.get("lagBytes")) for member in group.status()["members"]]
    assert members == [("primary", None), ("replica", 0), ("replica", 0)] + [("sentinel", None)] * 3

    # The primary comes back empty before anyone has noticed that it left.
    group.signal(first, "KILL")
    second = group.succeeds(first)
    assert group.everywhere("GET key") == [["kept"]] * 3

    # Settings and timing change live.
    before = group.processes()
    group.apply(timing(4000) | {"settings": {"maxclients": 77}}).settled()
    assert group.everywhere("CONFIG GET maxclients") == [["maxclients", "77"]] * 3
    words = group.ask("cache-sentinel-1", "SENTINEL MASTER mymaster")
    assert words[words.index("down-after-milliseconds") + 1] == "4000"
    assert group.processes() == before

    # A switchover drops a client that came through the Service, which resumes and has lost nothing.
    with group.load() as writer:
        group.request(second, "step-down")
        third = group.succeeds(second)
    assert writer.connections() > 1
    assert "redshank.io/request" not in group.pods()[second]["metadata"]["annotations"]

    # The primary is away while its successor takes writes, and returns believing that it is the primary.
    group.signal(third, "STOP")
    fourth = until(lambda: (pod := group.primary()) != third and pod, "a successor")
    assert group.ask(fourth, "SET key newer") == ["OK"]
    group.signal(third, "CONT")
    until(lambda: group.everywhere("GET key") == [["newer"]] * 3, "the old primary to follow")
    assert group.agrees() == fourth


def test_cold_starts_from_disk(namespace):
    namespace.kubectl("apply", "--filename", ROOT / "samples/sentinel.yaml")
    group = Group(namespace, "orders").settled()
    ids = group.listed("orders-sentinel-0", "SENTINELS", "runid")

    # Member 0, which a naive start would choose, is killed with an older copy on its disk.
    group.request("orders-0-2", "promote")
    group.succeeds("orders-0-0")
    assert group.ask("orders-0-2", "SET key old", "WAIT 2 60000") == ["OK", "2"]
    assert group.ask("orders-0-0", "SAVE", "CONFIG SET shutdown-on-sigterm nosave") == ["OK", "OK"]
    assert group.ask("orders-0-2", "SET key new") == ["OK"]
    group.delete_all()
    assert group.agrees() != "orders-0-0"
    assert group.everywhere("GET key") == [["new"]] * 3
    assert group.listed("orders-sentinel-0", "SENTINELS", "runid") == ids

    # One member cannot read its volume, so nobody knows whether it has the newest copy.
    node, folder = group.volume("orders-0-1")
    on_node(node, "chmod", "a-rwx", folder)
    group.delete_all()
    group.reaches("WaitingForData", "until pod orders-0-1 is back")
    until(lambda: [member["role"] for member in group.status()["members"]].count("unassigned") == 2, "the others")
    assert (group.pods("primary"), group.condition("Ready")["reason"]) == ({}, "NoPrimary")
    group.request("orders-0-2", "force-promote")
    group.reaches("PodFailing", "orders-0-1")
    assert group.cli("GET key", "SET key forced") == ["new", "OK"]
    on_node(node, "chmod", "a+rwx", folder)
    namespace.kubectl("delete", "pod", "orders-0-1")
    assert group.agrees() == "orders-0-2"
    assert group.everywhere("GET key") == [["forced"]] * 3


@pytest.mark.rare
def test_it_wakes_starts_cold_on_a_refused_spec_and_grows_the_claim_of_a_member_that_is_down(group, growable):
    namespace, storage = group.namespace, {"size": "1Gi", "storageClassName": growable, "whenDeleted": "Delete"}
    spec = SENTINEL | {"replicas": 1, "storage": storage}
    group.apply(spec).agrees(servers=2)
    assert group.cli("SET key kept") == ["OK"]
    hints = group.pods()["cache-sentinel-0"]["metadata"]["annotations"]
    assert hints["cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes"] == "data"

    group.apply(spec | {"hibernate": True}).reaches("Hibernating")
    assert (group.pods(), len(namespace.items("pvc"))) == ({}, 2)
    assert [group.condition(name)["status"] for name in ("Progressing", "Reconciling", "Stalled")] == ["False"] * 3
    group.apply(spec).agrees(servers=2)
    assert group.everywhere("GET key") == [["kept"]] * 2

    group.apply(spec | {"scheduling": {"priorityClassName": "absent"}}).reaches("InvalidSpec", "priorityClassName")
    group.delete_all()
    group.primary()
    until(lambda: group.cli("GET key", "SET key kept") == ["kept", "OK"], "the Service to take writes")
    group.reaches("InvalidSpec", "priorityClassName")

    (replica,) = {"cache-0-0", "cache-0-1"} - {group.apply(spec).agrees(servers=2)}
    node, folder = group.volume(replica)
    on_node(node, "chmod", "a-rwx", folder)
    namespace.kubectl("delete", "pod", replica)
    group.reaches("PodFailing", replica)
    group.apply(spec | {"storage": storage | {"size": "2Gi"}})

    def sizes():
        return [claim["spec"]["resources"]["requests"]["storage"] for claim in namespace.items("pvc")]

    until(lambda: sizes() == ["2Gi"] * 2, "both claims to ask for more")
    on_node(node, "chmod", "a+rwx", folder)
    namespace.kubectl("delete", "redshank", "cache")
    until(lambda: not sizes(), "the claims to go with the resource")
