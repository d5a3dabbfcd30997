"""The server that `run` has started, and an embedding that needs no model."""

import os
import re
import time
import zlib

from langchain_core.embeddings import Embeddings

PORT, PASSWORD = int(os.environ["REDIS_PORT"]), os.environ["REDIS_PASSWORD"]
URL = f"redis://:{PASSWORD}@127.0.0.1:{PORT}"
DIMENSIONS = 256


def embed(text, **_options):
    """Counts the words into buckets, so that texts are near when they share words."""
    vector = [0.0] * DIMENSIONS
    for word in re.findall(r"\w+", text.lower()):
        vector[zlib.crc32(word.encode()) % DIMENSIONS] += 1
    return vector


class WordCounts(Embeddings):
    def embed_documents(self, texts):
        return [embed(text) for text in texts]

    def embed_query(self, text):
        return embed(text)


def indexed(client):
    """Waits until each index has the keys that were there before it."""
    deadline = time.monotonic() + 30
    while any(int(client.ft(index).info()["indexing"]) for index in client.execute_command("FT._LIST")):
        assert time.monotonic() < deadline, "an index was never finished"
        time.sleep(0.01)
