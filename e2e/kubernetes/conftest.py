"""All scenarios share one cluster and one operator. Each has a namespace that enforces restricted Pod Security."""

import os
import secrets

import pytest

from admission import Admission
from driver import ROOT, SYSTEM, Namespace, Operator, Redshank, run
from group import Group
from shards import Shards

collect_ignore = [] if "RELEASED_SOURCE" in os.environ else ["test_upgrade.py"]


def restricted(name):
    labels = {"pod-security.kubernetes.io/enforce": "restricted"}
    namespace = Namespace(name)
    namespace.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}})
    return namespace


def pytest_sessionstart(session):
    # The scenarios reinstall the operator, which must never happen to somebody's own cluster.
    if "CLUSTER" not in os.environ or not run("kubectl", "config", "current-context").startswith("kind-"):
        pytest.exit("these need the local cluster: run `make test-kubernetes`")
    if not hasattr(session.config, "workerinput"):
        restricted(SYSTEM)
        Operator().uninstall()
        Operator().install("logLevel=debug")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if "RARE_SCENARIOS" not in os.environ:
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("rare")])
        items[:] = [item for item in items if not item.get_closest_marker("rare")]
    for item in items:
        if "reinstalled" in item.fixturenames:
            item.add_marker("alone")
    items.sort(key=lambda item: not item.get_closest_marker("long"))


@pytest.fixture
def operator():
    return Operator()


@pytest.fixture
def reinstalled(operator):
    """The operator, for a scenario that changes how it is installed."""
    yield operator
    if Operator.settings != ("logLevel=debug",):
        operator.install("logLevel=debug")


@pytest.fixture
def valkey():
    """For a scenario that runs Valkey, which the lab's image holds only if e2e/peers could install it."""
    if os.environ["CLUSTER"] == "lab" and "VALKEY_SERVER" not in os.environ:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up("there is no Valkey; install micromamba")


def new_namespace():
    namespace = restricted(f"test-{secrets.token_hex(4)}")
    yield namespace
    # pytest shows this if the scenario has failed.
    print(namespace.describe())
    namespace.kubectl("delete", "namespace", namespace.name, "--wait=false")


namespace = pytest.fixture(new_namespace, name="namespace")
other_namespace = pytest.fixture(new_namespace, name="other_namespace")
shared_namespace = pytest.fixture(new_namespace, name="shared_namespace", scope="module")


@pytest.fixture
def admission(namespace):
    """Adds admission policies to the scenario's namespace alone, until its end."""
    policies = Admission(namespace)
    yield policies
    policies.remove()


@pytest.fixture
def growable(namespace):
    """A StorageClass whose claims may ask for more. Its provisioner cannot really grow a volume."""
    change = {"allowVolumeExpansion": True, "metadata": {"name": "growable"}}
    namespace.apply(namespace.get("storageclass", "standard") | change, "--server-side", "--force-conflicts")
    return "growable"


@pytest.fixture
def volume(namespace):
    """A destination for backups."""
    namespace.kubectl("apply", "--filename", ROOT / "samples/backup-volume.yaml")
    return {"volume": {"claimName": "backups"}}


@pytest.fixture
def cache(namespace):
    """A Redshank that is not applied yet."""
    return Redshank(namespace)


@pytest.fixture
def group(namespace):
    """The same, with the means to drive sentinels."""
    return Group(namespace)


@pytest.fixture
def shards(namespace):
    """The same, for a Cluster."""
    return Shards(namespace)


@pytest.fixture
def stored(cache):
    """A Redshank with a disk, which serves and holds one key."""
    cache.apply({"storage": {"size": "1Gi"}}).settled()
    assert cache.cli("SET key kept") == ["OK"]
    return cache
