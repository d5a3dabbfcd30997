import os
import sys

import pytest
from redis import Redis

from setting import PORT, URL

# Redis OM probes its default server whatever a model's own is, and reads the address when it is imported.
os.environ["REDIS_OM_URL"] = os.environ["REDIS_URL"] = URL


def only_our_server(event, arguments):
    """Keeps a framework's default address from reaching some other server on this machine."""
    if event == "socket.connect" and arguments[1] != ("127.0.0.1", PORT):
        raise RuntimeError(f"{arguments[1]} is not the suite's server")


sys.addaudithook(only_our_server)


@pytest.fixture(autouse=True)
def r():
    """A client with default options, of a server with no keys and no indexes."""
    with Redis.from_url(URL, decode_responses=True) as client:
        for index in client.execute_command("FT._LIST"):
            client.ft(index).dropindex()
        client.flushall()
        yield client
