"""What the plugin does for the person on call. Other scenarios use its backups, switchovers and shell."""

import hashlib
import json
import re

import pytest

from backups import back_up
from driver import VERSION, CommandError, Redshank, until
from group import Group
from outsiders import Bucket

pytestmark = pytest.mark.rare


def test_a_fleet_is_listed_with_its_restarts_and_upgraded_one_at_a_time(namespace):
    first, second, other = fleet = [Group(namespace, name).apply({}) for name in ("first", "second", "other")]
    namespace.kubectl("label", "redshanks", "first", "second", f"tier={namespace.name}")
    selector = ["-l", f"tier={namespace.name}"]
    for deployment in fleet:
        deployment.settled()
    second.signal(second.pod_name, "KILL")
    until(lambda: second.process()[2] == 1, "the restart")
    until(lambda: second.pod()["status"]["containerStatuses"][0]["ready"], "the new process")

    def listed(*options):
        return json.loads(namespace.plugin("status", *options, "-o", "json"))

    until(lambda: all(row["ready"] and row["state"] == "UpToDate" for row in listed()), "all to be well")
    assert [(row["name"], row["restarts"]) for row in listed()] == [("first", 0), ("other", 0), ("second", 1)]
    assert [row["name"] for row in listed("-A", *selector)] == ["first", "second"]
    row = r"second +Standalone +True +UpToDate +\S+ +1 +second-0-0.*: exit code 137"
    assert re.search(row, namespace.plugin("status"))
    assert re.search("1 restart.*: exit code 137", namespace.plugin("status", "second"))

    def images():
        return [deployment.pod()["spec"]["containers"][0]["image"] for deployment in fleet]

    old, new = f"localhost/redshank:{VERSION}", namespace.tag_image("fleet")
    with pytest.raises(CommandError, match=f"stopped at {namespace.name}/first: .*does not run as a Redshank server"):
        namespace.plugin("upgrade", "--image", f"localhost/redshank-operator:{VERSION}", *selector)
    assert (images(), "image" in namespace.get("redshank", "second")["spec"]) == ([old] * 3, False)
    namespace.kubectl("patch", "redshank", "first", "--type=merge", "--patch", '{"spec": {"image": null}}')
    first.settled()

    process = other.process()
    rows = json.loads(namespace.plugin("upgrade", "--image", new, *selector, "-o", "json"))
    assert [(row["name"], row["outcome"]) for row in rows] == [("first", "Upgraded"), ("second", "Upgraded")]
    assert (images(), other.process()) == ([new, new, old], process)
    (ready,) = (it["lastTransitionTime"] for it in first.pod()["status"]["conditions"] if it["type"] == "Ready")
    assert ready <= second.pod()["metadata"]["creationTimestamp"]


def test_top_ranks_the_commands_and_the_keys_of_all_shards(shards):
    shards.options = ("--tls", "--insecure")
    shards.apply({"topology": "Cluster", "shards": 2, "replicas": 0, "tls": {}}).is_whole(2, 0)
    pods = ["cache-1-0", "cache-0-0"]
    keys, slow = [shards.key_on(pod) for pod in pods], "for i = 1, 20000000 do end"
    for pod, key, size in zip(pods, keys, (900_000, 300_000), strict=True):
        assert shards.ask(pod, f"SETRANGE {key} {size} x", f'EVAL "{slow}" 0')[0] == str(size + 1)

    top = json.loads(shards.namespace.plugin("top", "cache", "--output=json"))
    assert [(it["pod"], it["key"], it["type"]) for it in top["keys"]] == [
        (pod, key, "string") for pod, key in zip(pods, keys, strict=True)
    ]
    assert {it["pod"] for it in top["commands"] if slow in it["arguments"]} == set(pods)
    assert top["failures"] == []
    assert re.search(rf"string +cache-1-0 +0 +{keys[0]}\b", shards.namespace.plugin("top", "cache"))


def test_a_backup_is_downloaded_from_a_volume_or_a_bucket_unless_it_is_damaged(stored, volume, tmp_path):
    namespace = stored.namespace
    bucket = Bucket(namespace).start()
    for name, destination in ("monday", volume), ("tuesday", bucket.place("shop")):
        status, folder = back_up(stored, name, destination), tmp_path / name
        assert json.loads(namespace.plugin("backup", "download", name, str(folder), "--output=json"))["keys"] == 1
        assert sorted(file.name for file in folder.iterdir()) == ["manifest.json", "shard-0.rdb"]
        (shard,) = json.loads((folder / "manifest.json").read_text())["shards"]
        assert hashlib.sha256((folder / "shard-0.rdb").read_bytes()).hexdigest() == shard["sha256"]
        with pytest.raises(CommandError, match="exists already"):
            namespace.plugin("backup", "download", name, str(folder))

    bucket.put(f"{status['location']['s3']['path']}/shard-0.rdb", "REDIS0010 and no more")
    with pytest.raises(CommandError, match=r"shard-0\.rdb is damaged"):
        namespace.plugin("backup", "download", "tuesday", str(tmp_path / "damaged"))
    assert list((tmp_path / "damaged").iterdir()) == []
    until(lambda: not namespace.items("jobs,pods", "--selector=app.kubernetes.io/component=download"), "the clean-up")


def test_a_restore_has_the_tls_users_and_limits_of_a_deployment_that_is_gone(cache, volume):
    namespace = cache.namespace
    namespace.put_secret("reader", {"password": "for-reading"})
    user = {"name": "reader", "rules": "~* +@read", "passwordSecret": {"name": "reader", "key": "password"}}
    kept = {"tls": {"mode": "Accepted"}, "auth": {"users": [user]}, "resources": {"limits": {"memory": "200Mi"}}}
    server = {"name": "server", "env": [{"name": "TOKEN", "value": "not-for-backups"}]}
    cache.apply(kept | {"podTemplate": {"spec": {"containers": [server]}}}).settled()
    assert cache.cli("SET key kept") == ["OK"]
    status = back_up(cache, "monday", volume)
    assert status["redshankSpec"]["omitted"] == ["spec.podTemplate.spec.containers[server].env[TOKEN]"]
    assert "not-for-backups" not in json.dumps(status)
    namespace.kubectl("delete", "redshank/cache", "--cascade=foreground")

    def restores(name, *source):
        namespace.plugin("restore", name, *source)
        spec = namespace.get("redshank", name)["spec"]
        assert {field: spec[field] for field in kept} == kept
        assert Redshank(namespace, name).cli("AUTH reader for-reading", "GET key") == ["OK", "kept"]

    restores("second", "--backup", "monday")
    # Nothing is left but the files.
    namespace.kubectl("delete", "redshankbackup/monday")
    folder = f"backups/{status['location']['volume']['path']}"
    with pytest.raises(CommandError, match="--job-image"):
        namespace.plugin("restore", "third", "--volume", folder)
    restores("third", "--volume", folder, "--job-image", status["jobImage"])


def test_the_time_of_a_flush_is_found_and_restored_into_a_new_deployment(cache, volume):
    namespace = cache.apply({"archive": {"destination": volume}}).settled().namespace
    until(lambda: cache.condition("Archiving").get("status") == "True", "the archive")
    assert "Archive: can be restored from" in namespace.plugin("status", "cache")
    assert cache.cli("SET key kept", "SET other 1") == ["OK", "OK"]

    def history(*options):
        return json.loads(namespace.plugin("history", "cache", *options, "--output=json"))

    (write,) = until(lambda: history("--key", "key")["writes"], "the write to be archived")
    assert write["command"] == "SET"
    assert cache.cli("FLUSHALL", "SET later 1") == ["OK", "OK"]
    instant = until(lambda: history()["until"], "the flush to be archived")
    assert namespace.plugin("history", "cache").endswith(f"restore --in-place cache --until {instant}\n")
    namespace.plugin("restore", "copy", "--from", "cache", "--until", instant)
    assert Redshank(namespace, "copy").cli("GET key", "DBSIZE") == ["kept", "2"]
