import pytest
from redis import Redis

from server import URL


@pytest.fixture
def r():
    """A client with default options, of an empty server."""
    with Redis.from_url(URL, decode_responses=True) as client:
        client.flushall()
        yield client
