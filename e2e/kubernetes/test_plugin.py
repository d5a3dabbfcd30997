"""What the plugin does for the person on call. Other scenarios use its backups, switchovers and shell."""

import json
import re

import pytest

from driver import VERSION, CommandError, until
from group import Group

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
