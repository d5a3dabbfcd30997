"""The chart that installs one deployment."""

import json

from driver import ROOT, run, until

CHART = ROOT / "charts/redshank"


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
