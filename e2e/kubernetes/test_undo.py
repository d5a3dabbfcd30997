"""A flush is undone in place, to the second, and no accident on the way yields other data."""

import json
import random
import secrets
import time
from datetime import UTC, datetime

import pytest

from driver import ROOT, CommandError, until
from group import Group
from outsiders import Bucket
from prometheus import lint
from shards import Shards

pytestmark = pytest.mark.long

TLS = ("--tls", "--insecure")
ARCHIVER = "--selector=app.kubernetes.io/component=archive"


def archives(deployment, gaps=0):
    """Waits until the archive is current, beyond at least so many gaps."""

    def probe():
        is_current = deployment.condition("Archiving").get("status") == "True"
        return is_current and len(deployment.status()["archive"].get("windows", [])) > gaps

    until(probe, "the archive to be current", seconds=300)


def now(deployment):
    """By the servers' clock, which is the nodes'."""
    seconds, micros = map(int, deployment.cli("TIME"))
    return datetime.fromtimestamp(seconds, UTC).replace(microsecond=micros).isoformat()


def marked(deployment):
    """An instant that lies strictly after the writes so far, and before the next."""
    first = now(deployment)
    instant = until(lambda: it if (it := now(deployment))[:23] > first[:23] else None, "the clock")
    until(lambda: now(deployment)[:23] > instant[:23], "the clock")
    return instant


def ends(namespace, name):
    """Returns the status of a restore that has ended."""

    def probe():
        status = namespace.get("redshankrestore", name).get("status", {})
        if status.get("phase") not in ("Complete", "Failed"):
            raise CommandError(status)
        return status

    return until(probe, f"restore {name} to end", seconds=600)


def message(status):
    return next(condition["message"] for condition in status["conditions"] if condition["type"] == "Complete")


def kept(deployment):
    """What an application depends on."""
    namespace, name = deployment.namespace, deployment.name
    service = namespace.get("service", name)
    return namespace.get("secret", f"{name}-connection")["data"], service["metadata"]["uid"], service["spec"]


def flush_under_load(deployment, writer, flush):
    """Returns the writes that were acknowledged a second before the flush, and the last one that could precede it."""
    before, since = writer.acknowledged(), time.monotonic()
    until(lambda: writer.acknowledged_at[-1] > since + 1, "a second of further writes")
    flush()
    writer.goes_on()
    last = max(map(int, writer.acknowledged()))
    writer.goes_on()
    return before, last


def undo_flush(deployment, flushes):
    """Finds the flushes in the archive, and restores to the first. Returns the restore's status."""
    namespace = deployment.namespace

    def probe():
        found = json.loads(namespace.plugin("history", deployment.name, "--output=json"))
        return len(found["writes"]) == flushes and found

    found = until(probe, "the archive to have the flush")
    assert {finding["command"] for finding in found["writes"]} == {"FLUSHALL"}
    namespace.plugin("restore", "--in-place", deployment.name, "--until", found["until"])
    (restore,) = namespace.items("redshankrestores")
    status = ends(namespace, restore["metadata"]["name"])
    assert status["phase"] == "Complete", message(status)
    return status


def test_a_cluster_fails_over_grows_and_is_flushed_and_one_command_undoes_that(shards):
    namespace = shards.namespace
    spec = {"topology": "Cluster", "shards": 3, "rebalance": {"spreadPrimaries": False, "slotsPerMove": 4096}}
    spec["archive"] = {"destination": Bucket(namespace).start().place("shop")}
    shards.apply(spec).is_whole(3, 1)
    archives(shards)
    before_all = kept(shards)

    with shards.load(lossless=False) as writer:
        shards.signal("cache-1-0", "KILL")
        shards.replaces("cache-1-0")
        shards.is_whole(3, 1)
        # Without a quorum, a primary that is killed can take acknowledged writes with it.
        lost = writer.acknowledged() - shards.written(writer.key)
        shards.apply(spec | {"shards": 4}).is_whole(4, 1)
        archives(shards)
        assert len(shards.status()["archive"]["windows"]) == 1, "the failover or the move has left a gap"
        before, last = flush_under_load(shards, writer, lambda: shards.on_primaries("FLUSHALL"))
    flushed, processes = shards.written(writer.key), shards.processes()
    assert not flushed & before

    status = undo_flush(shards, 4)
    restored = shards.written(writer.key)
    assert (before - lost - restored, restored & flushed) == (set(), set())
    assert max(map(int, restored)) <= last and status["keys"] == len(restored)
    assert (kept(shards), shards.processes()) == (before_all, processes)
    assert shards.routed("SET after restored") == ["OK"]
    counts = shards.on_primaries("DBSIZE")
    until(lambda: shards.everywhere("DBSIZE") == [count for count in counts for _ in range(2)], "the replicas")
    archives(shards, gaps=1)


def test_the_same_under_sentinel_with_tls_and_then_the_restore_is_undone(namespace, volume):
    group = Group(namespace, "cache", TLS)
    spec = {"topology": "Sentinel", "tls": {}, "durability": "Quorum", "archive": {"destination": volume}}
    old = group.apply(spec | {"storage": {"size": "1Gi"}}).settled().primary()
    archives(group)
    before_all = kept(group)

    with group.load(lossless=False) as writer:
        group.request(old, "step-down")
        group.succeeds(old)
        writer.goes_on()
        before, last = flush_under_load(group, writer, lambda: group.cli("FLUSHALL"))
    flushed = group.written(writer.key)
    assert not flushed & before

    status = undo_flush(group, 1)
    restored = group.settled().written(writer.key)
    assert (before - restored, restored & flushed) == (set(), set()) and max(map(int, restored)) <= last
    assert (kept(group), group.status()["durability"]) == (before_all, "Quorum")
    group.agrees()

    namespace.create("RedshankRestore", "redo", {"redshank": "cache", "backup": status["preservedBackup"]})
    assert ends(namespace, "redo")["phase"] == "Complete"
    assert group.settled().written(writer.key) == flushed

    # As Argo CD does with a resource that somebody has deleted.
    assert group.cli("SET after redo") == ["OK"]
    namespace.kubectl("delete", "redshankrestore", "redo")
    namespace.create("RedshankRestore", "redo", {"redshank": "cache", "backup": status["preservedBackup"]})
    assert "is not run again" in message(ends(namespace, "redo"))
    assert group.cli("GET after") == ["redo"]


@pytest.mark.rare
def test_an_instant_is_refused_or_restored_as_another_topology_after_its_deployment_is_gone(
    namespace, volume, operator
):
    def sample(name, instant):
        text = (ROOT / f"samples/{name}.yaml").read_text().replace("2027-01-05T09:30:00Z", instant)
        namespace.kubectl("apply", "--filename=-", stdin=text)

    sample("archive", "")
    orders = Group(namespace, "orders").settled()
    archives(orders)
    orders.cli(*(f"SET key:{number} then" for number in range(100)))
    instant = marked(orders)
    orders.cli("DEL key:0", "SET key:1 later", "SET key:100 later")

    (archiver,) = namespace.items("pods", ARCHIVER)
    page = namespace.http(archiver["metadata"]["name"], 8080, "/metrics")
    assert "redshank_archive_current 1" in page and "redshank_archive_gaps_total 0" in page and not lint(page)

    assert operator.metric(rf'deployment_archiving\{{namespace="{namespace.name}"') == 1

    published = orders.published()
    sample("undo", "2020-01-01T00:00:00Z")
    refused = ends(namespace, "undo")
    assert refused["phase"] == "Failed" and message(refused).startswith("The data was not changed")
    assert (orders.published(), orders.cli("GET key:1"), namespace.items("redshankbackups")) == (
        published,
        ["later"],
        [],
    )
    with pytest.raises(CommandError, match="cannot be changed"):
        sample("undo", instant)

    sample("restore-instant", instant)
    assert Group(namespace, "orders-then").settled().cli("DBSIZE", "MGET key:0 key:1") == ["100", "then", "then"]

    source = {"location": orders.status()["archive"]["location"], "until": instant}
    namespace.kubectl("delete", "redshanks", "orders", "orders-then", "--cascade=foreground")
    ring = Shards(namespace, "ring").apply({"topology": "Cluster", "shards": 2, "restore": {"archive": source}})
    assert ring.written("key") == set(map(str, range(100))) and ring.routed("GET key:1") == ["then"]


@pytest.mark.rare
@pytest.mark.alone
def test_killing_the_archiver_the_store_the_jobs_and_the_operator_never_yields_other_data(shards, operator):
    namespace, seed = shards.namespace, secrets.randbits(32)
    print(f"The seed is {seed}")
    dice = random.Random(seed)
    spec = {"topology": "Cluster", "shards": 2, "rebalance": {"spreadPrimaries": False}}
    shards.apply(spec | {"archive": {"destination": Bucket(namespace).start().place()}}).is_whole(2, 1)
    keys = [shards.key_on(pod) for pod in shards.primaries()]

    def write(value):
        for key in keys:
            assert shards.routed(f"SET {key} {value}") == ["OK"]

    def kill(where, *selector):
        """Its container has no time to finish anything."""
        for pod in where.items("pods", "--field-selector=status.phase=Running", *selector):
            try:
                Group(where).signal(pod["metadata"]["name"], "KILL")
            except (CommandError, KeyError, TypeError):
                print(f"{pod['metadata']['name']} had ended")

    accidents = [
        lambda: kill(namespace, ARCHIVER),
        lambda: kill(namespace, "--selector=outsider=s3"),
        lambda: kill(namespace, "--selector=batch.kubernetes.io/job-name"),
        # Deleted, since the kubelet would wait longer after each crash.
        lambda: operator.namespace.kubectl("delete", "pods", "--all", "--grace-period=1", "--wait=false"),
    ]

    def disturbed(name):
        """One accident in each of four phases, while a client looks at both shards."""
        due = set(dice.sample(["Preparing", "Closing", "Preserving", "Loading", "Opening"], 4))
        victims = dice.sample(accidents, 4)

        def probe():
            phase = namespace.get("redshankrestore", name).get("status", {}).get("phase")
            if phase in due:
                due.remove(phase)
                victims.pop()()
            seen.extend(shards.routed(f"GET {key}")[0].split(" ")[0] for key in keys)
            return phase in ("Complete", "Failed")

        seen = []
        until(probe, f"restore {name} to end", seconds=900)
        return [value for value in seen if value != "LOADING"]

    completed = 0
    for attempt in range(3):
        then, later = f"then-{attempt}", f"later-{attempt}"
        archives(shards.settled(), gaps=completed)
        write(then)
        if attempt:
            accidents[attempt - 1]()
        instant = marked(shards)
        write(later)
        namespace.create("RedshankRestore", f"undo-{attempt}", {"redshank": "cache", "until": instant})
        seen = disturbed(f"undo-{attempt}")
        is_complete = ends(namespace, f"undo-{attempt}")["phase"] == "Complete"
        completed += is_complete
        final = then if is_complete else later
        assert seen == [later] * seen.count(later) + [then] * (seen.count(then) if is_complete else 0)
        assert [shards.settled().routed(f"GET {key}") for key in keys] == [[final]] * 2
    assert completed, "no restore got through"
