"""All scenarios share one cluster and one operator. Each has a namespace that enforces restricted Pod Security."""

import os
import secrets

import pytest

from driver import SYSTEM, Namespace, Operator, Redshank, run


def restricted(name):
    labels = {"pod-security.kubernetes.io/enforce": "restricted"}
    namespace = Namespace(name)
    namespace.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}})
    return namespace


@pytest.fixture(scope="session", autouse=True)
def operator():
    # The scenarios reinstall the operator, which must never happen to somebody's own cluster.
    if "CLUSTER" not in os.environ or not run("kubectl", "config", "current-context").startswith("kind-"):
        pytest.skip("these need the local cluster: run `make test-kubernetes`")
    operator = Operator()
    restricted(SYSTEM)
    operator.uninstall()
    operator.install("logLevel=debug")
    return operator


@pytest.fixture
def reinstalled(operator):
    """The operator, for a scenario that changes how it is installed."""
    yield operator
    operator.install("logLevel=debug")


@pytest.fixture
def namespace():
    namespace = restricted(f"test-{secrets.token_hex(4)}")
    yield namespace
    # pytest shows this if the scenario has failed.
    print(namespace.kubectl("get", "redshanks,pods,events", "--output=wide"))
    namespace.kubectl("delete", "namespace", namespace.name, "--wait=false")


@pytest.fixture
def cache(namespace):
    """A Redshank that is not applied yet."""
    return Redshank(namespace)


@pytest.fixture
def stored(cache):
    """A Redshank with a disk, which serves and holds one key."""
    cache.apply({"storage": {"size": "1Gi"}}).settled()
    assert cache.cli("SET key kept") == ["OK"]
    return cache
