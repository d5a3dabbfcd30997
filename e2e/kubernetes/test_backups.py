"""Backups hold what was acknowledged, and a restore is whole or is not Ready."""

import json

import pytest

from driver import ROOT, CommandError, Redshank, until
from group import Group
from outsiders import Bucket, await_pods, start, volume_files
from shards import Shards

pytestmark = pytest.mark.long

AOF = {"storage": {"size": "1Gi"}, "settings": {"appendonly": "yes", "save": ""}}
LIBRARY = "#!lua name=shop\nredis.register_function{function_name='answer', callback=function() return 42 end}"


def complete(namespace, name):
    conditions = namespace.get("redshankbackup", name).get("status", {}).get("conditions", [])
    return next((it for it in conditions if it["type"] == "Complete"), {})


def reaches(namespace, name, reason):
    return until(lambda: (it := complete(namespace, name)).get("reason") == reason and it, f"{name} to be {reason}")


def test_three_shards_are_backed_up_under_load_deleted_and_restored_as_two(namespace, valkey):
    old = Shards(namespace).apply({"topology": "Cluster", "shards": 3, "settings": {"repl-timeout": 600}})
    bucket = Bucket(namespace).start()
    bucket.credentials("wrong", "not-the-key")
    old.settled().on_primaries(f"FUNCTION LOAD {json.dumps(LIBRARY)}")
    namespace.create(
        "RedshankBackup", "refused", {"redshank": "cache", "destination": bucket.place(secret="wrong"), "retries": 0}
    )
    assert "SignatureDoesNotMatch" in reaches(namespace, "refused", "Failed")["message"]

    with old.load() as writer:
        # The Job waits for the last replica to catch up, with two files written.
        with old.lagging("cache-2-1"):
            writer.goes_on()
            namespace.create("RedshankBackup", "monday", {"redshank": "cache", "destination": bucket.place("shop")})
            (job,) = until(lambda: namespace.items("pods", "--selector=job-name=monday-backup-1"), "the Job's pod")
            until(lambda: len([name for name in bucket.files("shop") if name.endswith(".rdb")]) == 2, "two files")
            before = writer.acknowledged()
            old.signal(job["metadata"]["name"], "KILL")
            assert not [name for name in bucket.files() if name.endswith("manifest.json")]
        (event,) = until(lambda: namespace.items("events", "--field-selector=reason=Retrying"), "the failure")
        assert event["message"] == "Attempt 1 failed: its pod was killed"
        reaches(namespace, "monday", "Complete")
    status = namespace.get("redshankbackup", "monday")["status"]
    folder = status["location"]["s3"]["path"]
    assert bucket.files(folder) == ["manifest.json", "shard-0.rdb", "shard-1.rdb", "shard-2.rdb"]
    shards = json.loads(bucket.rclone("cat", f"backups/{folder}/manifest.json"))["shards"]
    # The last replica may still have been linking up again.
    assert [shard["pod"] for shard in shards] in (["cache-0-1", "cache-1-1", f"cache-2-{last}"] for last in (0, 1))
    assert sum(shard["keys"] for shard in shards) == status["keys"] >= len(before)
    for port, shard in enumerate(shards, 7000):
        host = bucket.serve_with_valkey(f"{folder}/{shard['file']}", port)
        assert old.cli("DBSIZE", "FCALL answer 0", host=host, port=port, password="valkey") == [
            str(shard["keys"]),
            "42",
        ]

    # Nothing is left of the old cluster but the files.
    namespace.kubectl("delete", "redshank/cache", "redshankbackup/monday", "--cascade=foreground")
    restore = {"location": status["location"]}
    new = Shards(namespace).apply({"topology": "Cluster", "shards": 2, "restore": restore} | AOF)
    one = Redshank(namespace, "one").apply({"restore": {"file": bucket.place(f"{folder}/absent.rdb")}})
    new.is_whole(2, 1)
    assert (new.shares(), new.status()["restore"]) == ([8192, 8192], {"phase": "Complete", "keys": status["keys"]})
    assert before - new.written(writer.key) == set()
    assert new.on_primaries("FCALL answer 0") == [["42"]] * 2
    counts = new.on_primaries("DBSIZE")
    with new.still() as pods:
        assert [new.ask(pod, "DBSIZE") for pod in pods] == [count for count in counts for _ in range(2)]
    new.delete_all()
    new.is_whole(2, 1)
    assert new.on_primaries("DBSIZE") == counts
    with pytest.raises(CommandError, match="has been carried out"):
        new.apply({"topology": "Cluster", "shards": 2, "restore": {"backup": "other"}} | AOF)

    one.reaches("RestoreFailed", "absent.rdb does not exist")
    bucket.put(f"{folder}/shard-1.rdb", "REDIS0010 and no more")
    one.apply({"restore": restore}).reaches("RestoreFailed", "shard-1.rdb is damaged|cannot load")
    assert one.condition("Ready")["status"] == "False"
    assert not any(it["endpoints"] for it in namespace.items("endpointslices", "-l=kubernetes.io/service-name=one"))
    one.apply({"restore": {"file": bucket.place(f"{folder}/shard-0.rdb")}}).settled()
    assert one.cli("DBSIZE") == [str(shards[0]["keys"])]


def test_the_samples_back_up_restore_and_purge(namespace):
    def apply(*samples):
        namespace.kubectl("apply", *(f"--filename={ROOT}/samples/{sample}.yaml" for sample in samples))

    def files():
        return [
            path.rpartition("/")[2]
            for path in volume_files(namespace, "backups", "sh", "-c", 'find "$0" -type f').split()
        ]

    apply("standalone", "backup-volume", "schedule")
    cache = Redshank(namespace).settled()
    assert cache.cli("SET key kept", "SELECT 3", "HSET user name Ada", "EXPIRE user 9999") == ["OK", "OK", "1", "1"]

    apply("backup")
    reaches(namespace, "monday", "Complete")
    assert sorted(files()) == ["manifest.json", "shard-0.rdb"]

    apply("restore")
    restored = Redshank(namespace, "restored").settled()
    namespace.kubectl("delete", "pod", restored.pod_name)
    replies = restored.cli("GET key", "SELECT 3", "HGET user name", "TTL user")
    assert replies[:3] == ["kept", "OK", "Ada"] and 9000 < int(replies[3]) <= 9999

    # Each missed run is made up for, and retention then takes the older backup with its files.
    namespace.kubectl(
        "patch", "redshankbackupschedule/nightly", "--type=merge", "-p", '{"spec": {"retention": {"keep": 1}}}'
    )
    made = []
    for schedule in "@yearly", "1 0 1 1 *":
        for part, change in ("spec", {"schedule": schedule}), ("status", {"lastScheduleTime": "2020-01-01T00:00:00Z"}):
            options = [
                "--type=merge",
                "--patch",
                json.dumps({part: change}),
                *(["--subresource=status"] * (part == "status")),
            ]
            namespace.kubectl("patch", "redshankbackupschedule/nightly", *options)

        def newest():
            name = namespace.get("redshankbackupschedule", "nightly")["status"].get("lastSuccess")
            return name not in made and name

        made.append(until(newest, "a scheduled backup"))
    namespace.kubectl("annotate", "redshankbackup", "monday", "redshank.io/request=purge")
    until(lambda: [it["metadata"]["name"] for it in namespace.items("redshankbackups")] == made[1:], "two purges")
    assert sorted(files()) == ["manifest.json", "shard-0.rdb"]

    backup = json.loads(namespace.plugin("backup", "cache", "--output=json"))
    assert backup["status"]["keys"] == 2
    text = namespace.plugin("restore", "again", "--backup", backup["metadata"]["name"], "--no-storage")
    assert "Standalone" in text and namespace.plugin("cli", "again", "GET", "key") == "kept\n"


def test_a_valkey_that_sentinels_run_is_migrated_in_with_nothing_lost(group, valkey):
    namespace = group.namespace
    namespace.put_secret("valkey", {"password": "valkey"})
    start(namespace, "valkey", ["valkey-server", "--requirepass", "valkey", "--repl-diskless-sync-delay", "0"], 6379)
    await_pods(namespace, "valkey")
    address = namespace.get("pod", "valkey")["status"]["podIP"]
    lines = f"sentinel monitor old {address} 6379 1\nsentinel auth-pass old valkey\n"
    namespace.kubectl(
        "exec", "--stdin", "valkey", "--", "rclone", "--quiet", "rcat", "/data/sentinel.conf", stdin=lines
    )
    namespace.kubectl(
        "exec", "valkey", "--", "valkey-server", "/data/sentinel.conf", "--sentinel", "--daemonize", "yes"
    )

    def spec(**live):
        source = {"sentinel": {"addresses": ["nobody:26379", f"{address}:26379"], "group": "old"}}
        return {"topology": "Sentinel", "replicas": 1, "restore": {"live": source | live}}

    group.apply(spec()).reaches("RestoreFailed", "NOAUTH")
    source = Group(namespace, "valkey")
    source.lasting_password = "valkey"
    with source.load(lossless=False, service="valkey") as writer:
        group.apply(spec(passwordSecret={"name": "valkey"})).reaches("Copying", address)
        until(lambda: "lagBytes" in group.status()["restore"], "the lag")
        assert group.condition("Ready")["status"] == "False"
        writer.goes_on()
        group.apply(spec(passwordSecret={"name": "valkey"}, cutOver="StopWrites")).agrees(servers=2)
    assert writer.lines[-1].startswith("refused -NOREPLICAS")
    assert group.written(writer.key) == writer.acknowledged()
