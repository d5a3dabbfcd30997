"""Backups hold what was acknowledged, and a restore is whole or is not Ready."""

import json
import os

import pytest

from backups import back_up, reaches
from driver import ROOT, CommandError, Redshank, until
from group import Group
from outsiders import Bucket, await_pods, start, volume_files
from shards import Shards

pytestmark = pytest.mark.long

AOF = {"storage": {"size": "1Gi"}, "settings": {"appendonly": "yes", "save": ""}}
BUSYBOX = "localhost/busybox:lab" if os.environ.get("CLUSTER") == "lab" else "busybox:1.37"
LIBRARY = "#!lua name=shop\nredis.register_function{function_name='answer', callback=function() return 42 end}"


def test_three_shards_are_backed_up_under_load_deleted_and_restored_as_two(namespace, valkey):
    spec = {"topology": "Cluster", "shards": 3, "rebalance": {"spreadPrimaries": False}}
    old = Shards(namespace).apply(spec | {"settings": {"repl-timeout": 600}})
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


@pytest.mark.rare
def test_a_live_source_with_the_wrong_password_is_refused(cache, valkey):
    namespace = cache.namespace
    namespace.put_secret("source", {"password": "mistaken"})
    start(namespace, "valkey", ["valkey-server", "--requirepass", "valkey"], 6379)
    await_pods(namespace, "valkey")
    live = {"address": "valkey:6379", "passwordSecret": {"name": "source"}, "cutOver": "StopWrites"}
    cache.apply({"restore": {"live": live}}).reaches("RestoreFailed", r"^spec\.restore\.live\.passwordSecret: ")
    assert [cache.condition(name)["status"] for name in ("Ready", "Stalled")] == ["False", "True"]
    replies = cache.cli("CONFIG GET min-replicas-to-write", "INFO stats", service="valkey", password="valkey")
    assert replies[1] == "0" and "sync_full:0" in replies


@pytest.mark.rare
def test_resources_that_are_made_again_with_no_status_are_what_they_were(stored, volume):
    """Velero gives each a new UID, and keeps its labels, its annotations and the claims."""
    namespace = stored.namespace
    back_up(stored, "monday", volume)
    restored = Redshank(namespace, "restored").apply({"storage": {"size": "1Gi"}, "restore": {"backup": "monday"}})
    assert restored.settled().cli("GET key", "SET key newer") == ["kept", "OK"]

    def recorded():
        backup = namespace.get("redshankbackup", "monday")
        return "redshank.io/record" in backup["metadata"].get("annotations", {}) and backup

    def facts(backup):
        conditions = [(it["type"], it["status"], it["reason"]) for it in backup["status"].get("conditions", [])]
        return backup["status"] | {"conditions": conditions}

    backup, resource = until(recorded, "the backup's record"), namespace.get("redshank", "restored")
    files = volume_files(namespace, "backups", "find")
    namespace.kubectl("delete", "redshank/restored", "redshankbackup/monday")
    its = ["statefulsets,pods,services,configmaps,secrets,pdb", "--selector=app.kubernetes.io/instance=restored"]
    until(lambda: not namespace.items(*its) and not namespace.items("jobs"), "the clean-up")
    for old in backup, resource:
        metadata = {key: value for key, value in old["metadata"].items() if key in ("name", "labels", "annotations")}
        copy = {key: old[key] for key in ("apiVersion", "kind", "spec")} | {"metadata": metadata}
        namespace.kubectl("create", "--filename=-", stdin=json.dumps(copy))

    assert restored.settled().cli("GET key") == ["newer"]
    assert restored.status()["restore"]["phase"] == "Complete"
    reaches(namespace, "monday", "Complete")
    assert facts(namespace.get("redshankbackup", "monday")) == facts(backup)
    assert (namespace.items("jobs"), volume_files(namespace, "backups", "find")) == ([], files)


@pytest.mark.rare
def test_a_backup_completes_beside_a_sidecar_that_never_exits(stored, volume, admission):
    namespace = stored.namespace
    # It is the first both by its place and by its name.
    sidecar = {
        "name": "a-proxy",
        "image": BUSYBOX,
        "imagePullPolicy": "IfNotPresent",
        "command": ["/bin/sleep", "3600"],
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
    }
    admission.set("pods", {"/spec/containers/0": sidecar}, labels={"app.kubernetes.io/name": "redshank-job"})
    assert back_up(stored, "monday", volume)["keys"] == 1
    started = namespace.items("events", "--field-selector=reason=Started")
    assert "spec.containers{a-proxy}" in [event["involvedObject"].get("fieldPath") for event in started]
    until(lambda: not namespace.items("jobs,pods", "--selector=app.kubernetes.io/name=redshank-job"), "the Job to go")
    reaches(namespace, "monday", "Complete")


@pytest.mark.rare
def test_a_backup_whose_pod_cannot_start_fails_with_the_cause(stored, volume):
    namespace, store = stored.namespace, {"bucket": "backups", "endpoint": "http://s3:9000"}

    def begin(name, destination):
        namespace.create("RedshankBackup", name, {"redshank": "cache", "destination": destination, "retries": 0})

    begin("first", {"s3": store | {"credentialsSecret": "absent-login"}})
    begin("second", {"s3": store | {"serviceAccountName": "absent-account"}})
    until(lambda: namespace.items("pods", "--selector=job-name=first-backup-1"), "the pod that lacks its Secret")
    namespace.kubectl("create", "quota", "crowded", "--hard=pods=1")
    until(lambda: namespace.get("quota", "crowded").get("status", {}).get("used"), "the quota to count")
    begin("third", volume)
    for name, cause in ("first", "absent-login"), ("second", "absent-account"), ("third", "exceeded quota: crowded"):
        assert cause in reaches(namespace, name, "Failed")["message"]


@pytest.mark.rare
def test_a_schedule_is_not_ready_while_it_lacks_its_deployment_or_its_claim(cache, volume):
    namespace = cache.apply({"paused": True}).namespace

    def ready(name, destination, reason):
        spec = {"redshank": name, "destination": destination, "schedule": "@yearly"}
        namespace.create("RedshankBackupSchedule", "yearly", spec)
        condition = until(lambda: namespace.condition("redshankbackupschedule", "yearly", "Ready"), "Ready", seconds=30)
        assert (condition["status"], condition["reason"]) == (str(reason == "Scheduled"), reason)
        return condition["message"]

    assert "spec.redshank" in ready("absent", volume, "Missing")
    assert "spec.destination" in ready("cache", {"volume": {"claimName": "absent"}}, "Missing")
    ready("cache", volume, "Scheduled")


@pytest.mark.rare
def test_several_dumps_are_restored_together_unless_they_share_a_key(stored, volume):
    def dump(name, *commands):
        stored.cli(*commands)
        return back_up(stored, name, volume)["location"]

    first, second, both = dump("first", "PING"), dump("second", "DEL key", "SET other 1"), dump("both", "SET key 2")
    merged = Redshank(stored.namespace, "merged").apply({"restore": {"files": [first, both]}})
    merged.reaches("RestoreFailed", "file 2 has a key that an earlier file has.*file 2 is .*both-")
    merged.apply({"restore": {"files": [first, second]}}).settled()
    assert merged.cli("MGET key other") == ["kept", "1"]
