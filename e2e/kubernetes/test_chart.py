"""The chart that installs one deployment, and what Helm and Argo CD make of its resources."""

import json

import pytest

from backups import back_up, reaches
from driver import ROOT, CommandError, Redshank, run, until

CHART = ROOT / "charts/redshank"
HEALTH = ROOT / "charts/redshank-operator/argocd/health.yaml"


def test_the_data_outlasts_an_upgrade_and_an_uninstall(cache):
    namespace = cache.namespace

    def helm(verb, *arguments, **values):
        return run("helm", verb, cache.name, *arguments, "--namespace", namespace.name, stdin=json.dumps(values))

    disk = {"storage": {"size": "1Gi"}}
    assert "keeps the volumes" in helm("install", CHART, "--values=-", spec=disk)
    assert cache.settled().cli("SET key kept") == ["OK"]

    process = cache.process()
    helm("upgrade", CHART, "--values=-", spec=disk | {"settings": {"maxclients": 99}})
    assert cache.settled().cli("CONFIG GET maxclients", "GET key") == ["maxclients", "99", "kept"]
    assert cache.process() == process

    helm("uninstall")
    ours = ["redshanks,statefulsets,pods,services,configmaps,pdb", "--selector=app.kubernetes.io/instance=cache"]
    until(lambda: not namespace.items(*ours), "the deployment to go")
    assert "deletionTimestamp" not in namespace.get("persistentvolumeclaim", f"data-{cache.pod_name}")["metadata"]

    helm("install", CHART, "--values=-", spec=disk)
    assert cache.settled().cli("GET key") == ["kept"]


@pytest.mark.rare
def test_helm_waits_for_a_good_spec_and_it_and_argo_cd_see_a_refusal_and_a_failed_backup(cache, volume):
    namespace = cache.namespace
    # A local patch that changes nothing turns YAML into JSON.
    convert = ["patch", "--local", "--filename", HEALTH, "--type=merge", "--patch={}", "--output=json"]
    scripts = json.loads(namespace.kubectl(*convert))["data"]

    def install(name, seconds, **values):
        options = ["--namespace", namespace.name, "--values=-", "--wait", f"--timeout={seconds}s"]
        run("helm", "install", name, CHART, *options, stdin=json.dumps(values))

    def health(kind, name):
        """Our own server runs the Lua in place of Argo CD."""
        script = scripts[f"resource.customizations.health.redshank.io_{kind}"]
        script = f"local obj = cjson.decode(ARGV[1]) return cjson.encode((function()\n{script}\nend)())"
        (reply,) = cache.cli(f"EVAL {json.dumps(script)} 0 {json.dumps(json.dumps(namespace.get(kind, name)))}")
        verdict = json.loads(reply)
        return f"{verdict['status']}: {verdict.get('message')}"

    def standing(kind, name):
        return [it for it in ("Reconciling", "Stalled") if namespace.condition(kind, name, it)["status"] == "True"]

    schedule = {"schedule": "@yearly", "destination": volume, "retries": 1, "timeoutSeconds": 600}
    install("cache", 200, backupSchedule=schedule)
    assert (cache.condition("Progressing")["reason"], standing("Redshank", "cache")) == ("UpToDate", [])
    assert health("Redshank", "cache").startswith("Healthy")
    assert health("RedshankBackupSchedule", "cache").startswith("Healthy")

    with pytest.raises(CommandError, match="Redshank.*refused"):
        install("refused", 15, spec={"scheduling": {"priorityClassName": "absent"}})
    Redshank(namespace, "refused").reaches("InvalidSpec")
    assert standing("Redshank", "refused") == ["Stalled"]
    assert health("Redshank", "refused").startswith("Degraded: spec.scheduling.priorityClassName")

    astray = {"volume": volume["volume"] | {"path": "a/../b"}}
    namespace.create("RedshankBackup", "failed", {"redshank": "cache", "destination": astray})
    namespace.create("RedshankBackup", "waiting", {"redshank": "refused", "destination": volume})
    back_up(cache, "complete", volume)
    reaches(namespace, "failed", "Failed")
    reaches(namespace, "waiting", "WaitingForRedshank")
    for name, conditions, verdict in [
        ("complete", [], "Healthy"),
        ("failed", ["Stalled"], "Degraded: spec.destination"),
        ("waiting", ["Reconciling"], "Progressing"),
    ]:
        assert standing("RedshankBackup", name) == conditions
        assert health("RedshankBackup", name).startswith(verdict)

    cache.apply({"paused": True}, "--server-side").reaches("Paused")
    assert health("Redshank", "cache").startswith("Suspended")
