"""Passwords and certificates change under load, with no restart and no broken link."""

import json
import re

import pytest

from driver import CLUSTER, ROOT, run, until
from group import Group
from shards import Shards

pytestmark = pytest.mark.long

# Prints the serial number of the certificate at each address, which must be good for that name by the authority.
SERIALS = """
import json, socket, ssl, sys
authority, targets = json.load(sys.stdin)
context = ssl.create_default_context(cadata=authority)
for address, port, name in targets:
    with context.wrap_socket(socket.create_connection((address, port), timeout=10), server_hostname=name) as tls:
        print(tls.getpeercert()["serialNumber"])
"""
TLS = ("--tls", "--insecure")


def serials(group, authority):
    """Of the client port and the admin port of every member."""
    targets = []
    for name, pod in group.pods().items():
        host = f"{name}.{pod['spec']['subdomain']}.{group.namespace.name}.svc"
        targets += [(pod["status"]["podIP"], port, host) for port in (26379 if "-sentinel-" in name else 6379, 9122)]
    return set(run(CLUSTER, "python", "-c", SERIALS, stdin=json.dumps([authority, targets])).split())


def certificate(folder, group, public_name=""):
    """A Secret's values as cert-manager lays them out, from a new authority. A public one is for servers alone."""
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-x509", "-days", "2"]
    files = {name: folder / name for name in ("ca.crt", "ca.key", "tls.crt", "tls.key")}
    run("openssl", "req", *key, "-subj", "/CN=authority", "-keyout", files["ca.key"], "-out", files["ca.crt"])
    domain = f"{group.namespace.name}.svc"
    names = f"subjectAltName=DNS:{group.name}.{domain},DNS:*.{group.name}-members.{domain}"
    signed = [
        "-CA",
        files["ca.crt"],
        "-CAkey",
        files["ca.key"],
        "-addext",
        "basicConstraints=CA:FALSE",
        "-addext",
        f"subjectAltName=DNS:{public_name}" if public_name else names,
        *(["-addext", "extendedKeyUsage=serverAuth"] if public_name else []),
    ]
    run("openssl", "req", *key, "-subj", "/CN=cache", *signed, "-keyout", files["tls.key"], "-out", files["tls.crt"])
    return {name: path.read_text() for name, path in files.items() if name != "ca.key"}


def accepting(group, password):
    """How many members take the password."""
    with group.still() as pods:
        replies = [group.ask(pod, f"AUTH {password}") for pod in pods]
    return replies.count(["OK"])


def rotate(group, spec):
    """Changes the password. The old one works until the grace period is cut short."""
    namespace, old, members = group.namespace, group.password(), len(group.pods())
    namespace.put_secret(f"{group.name}-auth", {"password": "second"})
    until(lambda: namespace.secret(f"{group.name}-connection", "password") == "second", "the connection Secret")
    group.lasting_password = "second"
    assert (accepting(group, old), accepting(group, "second")) == (members, members)
    assert group.status()["oldPasswordsExpire"]
    group.apply(spec | {"auth": spec.get("auth", {}) | {"rotationGraceSeconds": 5}})
    until(lambda: "oldPasswordsExpire" not in group.settled().status() and not accepting(group, old), "its end")


def syncs(group):
    """Changes whenever a replica connects to its primary again."""
    return [[line for line in lines if line.startswith("sync_")] for lines in group.everywhere("INFO stats")]


def test_sentinels_with_the_operators_certificate_and_a_user(namespace):
    namespace.put_secret("reports", {"password": "reading"})
    namespace.kubectl("apply", "--filename", ROOT / "samples/secure.yaml")
    # Where policies are enforced, the scenarios' clients are pods of the namespace default. Policies add up.
    clients = {"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": "default"}}}
    head = {"apiVersion": "networking.k8s.io/v1", "kind": "NetworkPolicy", "metadata": {"name": "scenarios"}}
    namespace.apply(head | {"spec": {"podSelector": {}, "ingress": [{"from": [clients]}]}})
    group = Group(namespace, "accounts", TLS)
    group.agrees(servers=2)
    spec = namespace.get("redshank", "accounts")["spec"]
    replies = group.cli("SET report:1 done", "AUTH reports reading", "GET report:1", "GET other", "SET report:1 x")
    assert [reply.split()[0] for reply in replies if reply] == ["OK", "OK", "done", "NOPERM", "NOPERM"]
    replies = group.ask("accounts-sentinel-0", "AUTH reports reading", "SENTINEL REMOVE mymaster", "SENTINEL MASTERS")
    assert replies[1].startswith("NOPERM") and "mymaster" in replies
    users = set(re.findall(r" user=(\S+)", "\n".join(group.ask(group.primary(), "CLIENT LIST"))))
    assert users == {"default", "redshank-replication", "redshank-sentinel"}
    rules = namespace.get("networkpolicy", "accounts-ingress")["spec"]["ingress"]
    assert rules[2]["from"] == spec["networkPolicy"]["clients"]

    authority = namespace.secret("accounts-connection", "ca.crt")
    before, (old,) = (group.processes(), syncs(group)), serials(group, authority)
    with group.load() as writer:
        namespace.kubectl("delete", "secret", "accounts-tls")
        until(lambda: len(now := serials(group, authority)) == 1 and old not in now, "the new certificate")
        rotate(group, spec)
    assert ((group.processes(), syncs(group)), writer.connections()) == (before, 1)

    mistaken = spec["auth"]["users"][0] | {"rules": "+gett"}
    group.apply(spec | {"auth": {"users": [mistaken]}}).reaches(
        "InvalidSpec", r"^spec\.auth\.users\[0\]\.rules: .*gett"
    )
    # By itself, it would keep the members from each other.
    namespace.kubectl("delete", "networkpolicy", "scenarios")
    group.apply({"topology": "Sentinel", "replicas": 1, "tls": {}}).settled()
    assert group.cli("AUTH reports reading")[0].startswith("WRONGPASS")
    assert not namespace.items("networkpolicies")

    old = group.primary()
    new = json.loads(namespace.plugin("switchover", "accounts", "--output=json"))["to"]
    assert group.succeeds(old) == new
    assert namespace.plugin("cli", "accounts", "GET", "report:1") == "done\n"


def test_a_cluster_with_a_certificate_from_a_secret(namespace, tmp_path):
    shards, spec = Shards(namespace, "cache", TLS), {"topology": "Cluster", "shards": 2, "tls": {"secretName": "own"}}
    spec["rebalance"] = {"slotsPerMove": 4096}
    first = certificate(tmp_path, shards)
    namespace.put_secret("own", first)
    namespace.kubectl("apply", "--filename", ROOT / "samples/backup-volume.yaml")
    shards.apply(spec).is_whole(2, 1)
    assert ".cache-members." in "".join(shards.ask("cache-0-1", "GET key"))
    before, (old,) = (shards.processes(), syncs(shards)), serials(shards, first["ca.crt"])

    with shards.load():
        second = certificate(tmp_path, shards)
        namespace.put_secret("own", second | {"tls.key": first["tls.key"]})
        shards.reaches("InvalidSpec", "tls.key is not the key of tls.crt")
        namespace.put_secret("own", second)
        until(lambda: len(now := serials(shards, second["ca.crt"])) == 1 and old not in now, "the new certificate")
        rotate(shards, spec)
        assert (shards.processes(), syncs(shards)) == before

    # New links, a move of slots and a Job all work with what has been renewed.
    keys = sum(int(count) for (count,) in shards.on_primaries("DBSIZE"))
    namespace.kubectl("patch", "redshank", "cache", "--type=merge", "--patch", '{"spec": {"replicas": 0}}')
    status = json.loads(namespace.plugin("rebalance", "cache", "--shards=3", "--output=json"))
    assert sorted(member["slots"] for member in status["members"]) == [5461, 5461, 5462]
    assert sum(member["keys"] for member in status["members"]) == keys
    assert f"{keys} keys" in namespace.plugin("backup", "cache", "--volume=backups/cluster")
    assert re.search(
        r"^2 +cache-2-0 +primary +546\d +- +\d+ +[\d.]+[KM]i +\S+$", namespace.plugin("status", "cache"), re.MULTILINE
    )


def test_a_lone_server_that_wants_client_certificates(namespace):
    cache = Group(namespace, "cache").apply({"tls": {"requireClientCertificate": True}}).settled()
    authority, process = namespace.secret("cache-connection", "ca.crt"), cache.process()
    (old,) = serials(cache, authority)
    namespace.kubectl("delete", "secret", "cache-tls")
    namespace.put_secret("cache-auth", {"password": "second"})
    until(lambda: namespace.secret("cache-connection", "password") == "second", "the connection Secret")
    until(lambda: old not in serials(cache, authority), "the new certificate")
    assert namespace.plugin("cli", "cache", "CONFIG", "GET", "tls-auth-clients").split() == ["tls-auth-clients", "yes"]
    assert cache.process() == process


@pytest.mark.rare
def test_a_public_certificate_serves_a_new_cluster_and_one_that_runs(namespace, tmp_path):
    def spec(secret, replicas):
        return {"topology": "Cluster", "shards": 2, "replicas": replicas, "tls": {"secretName": secret}}

    def shown(deployment):
        targets = [(pod["status"]["podIP"], 6379, name) for pod in deployment.pods().values()]
        return run(CLUSTER, "python", "-c", SERIALS, stdin=json.dumps([authority, targets])).split()

    name, new, running = "cache.example.com", Shards(namespace, "new", TLS), Shards(namespace, "cache", TLS)
    public = certificate(tmp_path, new, name)
    authority = public.pop("ca.crt")
    namespace.put_secret("public", public)
    namespace.put_secret("private", certificate(tmp_path, running))
    running.apply(spec("private", 1))
    new.apply(spec("public", 0)).is_whole(2, 0)
    assert new.routed("SET key value") == ["OK"]
    (serial,) = set(shown(new))

    running.is_whole(2, 1)
    before = running.processes()
    with running.load():
        running.apply(spec("public", 1)).is_whole(2, 1)
        until(lambda: shown(running) == [serial] * 4, "the public certificate")
    assert running.processes() == before

    # The links that were open prove nothing.
    (replica, _) = running.pods("replica")
    namespace.kubectl("delete", "pod", replica)
    running.is_whole(2, 1)


@pytest.mark.rare
@pytest.mark.parametrize(
    ("fixture", "spec"),
    [("group", {"topology": "Sentinel", "replicas": 1}), ("shards", {"topology": "Cluster", "shards": 2})],
    ids=["Sentinel", "Cluster"],
)
def test_tls_is_turned_on_and_off_under_load(request, fixture, spec):
    deployment, both = request.getfixturevalue(fixture), spec | {"tls": {"mode": "Preferred"}}
    before = deployment.apply(spec).settled().processes()

    def change(spec, port, tls_port):
        deployment.apply(spec).settled()
        for setting, value in ("port", port), ("tls-port", tls_port):
            assert {reply[1] for reply in deployment.everywhere(f"CONFIG GET {setting}")} == {str(value)}
        assert deployment.namespace.secret("cache-connection", "ssl") == json.dumps(bool(tls_port))
        assert deployment.processes() == before

    with deployment.load():
        change(both, 6379, 6379)
    deployment.options = TLS
    with deployment.load():
        change(spec | {"tls": {}}, 0, 6379)
        change(both, 6379, 6379)
    deployment.options = ()
    with deployment.load():
        change(spec, 6379, 0)
    assert "tls" not in deployment.status()


def test_a_user_gets_a_connection_secret_and_is_named_in_the_log_and_a_password_can_be_waived(cache):
    namespace, host = cache.namespace, f"cache.{cache.namespace.name}.svc"

    def anonymous():
        return run(CLUSTER, "redis-cli", "-h", host, stdin="PING\n").partition(" ")[0].strip()

    namespace.put_secret("janitor", {"password": "p@ss/word"})
    user = {"name": "janitor", "rules": "~* +flushall +acl|whoami", "passwordSecret": {"name": "janitor"}}
    process = cache.apply({"auth": {"users": [user]}, "logFormat": "Json"}).settled().process()
    until(lambda: namespace.get("secret", "cache-connection-janitor"), "the user's Secret")
    uri = namespace.secret("cache-connection-janitor", "uri")
    assert uri == f"redis://janitor:p%40ss%2Fword@{host}:6379"
    assert (cache.cli("SET key value"), anonymous()) == (["OK"], "NOAUTH")
    assert run(CLUSTER, "redis-cli", "-u", uri, stdin="ACL WHOAMI\nFLUSHALL\n").split() == ["janitor", "OK"]

    def messages():
        return [json.loads(line)["message"] for line in namespace.kubectl("logs", cache.pod_name).splitlines()]

    until(lambda: any("FLUSHALL was run by the user janitor from " in it for it in messages()), "the log", seconds=15)

    cache.apply({"auth": {"allowAnonymous": True}}).settled()
    assert (anonymous(), namespace.secret("cache-connection", "uri")) == ("PONG", f"redis://{host}:6379")
    assert "password" not in namespace.get("secret", "cache-connection")["data"]
    until(lambda: not namespace.get("secret", "cache-connection-janitor"), "the user's Secret to go")
    assert (cache.apply({}).settled().process(), anonymous()) == (process, "NOAUTH")
