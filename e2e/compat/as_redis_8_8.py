"""A pytest plugin. redis-py's tests are skipped by the versions that a server reports, and it puts Redis 8.8's in their
place, so that what Redshank says of itself cannot change which tests it is given."""

import sys

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_collection() -> None:
    modules = [{"name": name, "ver": 80800} for name in ("ReJSON", "search")]
    sys.modules["tests.conftest"].REDIS_INFO.update(version="8.8.0", modules=modules)
