"""The server that `run` has started, and ways to put work on it."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

PORT, PASSWORD = int(os.environ["REDIS_PORT"]), os.environ["REDIS_PASSWORD"]
URL = f"redis://:{PASSWORD}@127.0.0.1:{PORT}"
CLIENTS = 8


def together(work):
    """Runs work(0), work(1)... on threads that start at once, and returns their results."""
    start = Barrier(CLIENTS)

    def client(number):
        start.wait()
        return work(number)

    with ThreadPoolExecutor(CLIENTS) as pool:
        return list(pool.map(client, range(CLIENTS)))


def until(probe):
    """Returns the first true result of the probe."""
    deadline = time.monotonic() + 30
    while not (result := probe()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return result
