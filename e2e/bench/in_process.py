"""Answers the benchmark's queries with hnswlib, in this process and on one thread.

    in_process.py FOLDER M EF_CONSTRUCTION COUNT

For each line of input, which is an EF, it prints the CPU-seconds that all queries took and then the labels that they found.
"""

import sys
import time
from pathlib import Path

import hnswlib
import numpy as np

DIMENSIONS = 384


def main() -> None:
    folder = Path(sys.argv[1])
    m, ef_construction, count = map(int, sys.argv[2:])
    stored, queries = (
        np.fromfile(folder / f"{name}.f32", "<f4").reshape(-1, DIMENSIONS) for name in ("stored", "queries")
    )
    index = hnswlib.Index("cosine", DIMENSIONS)
    index.init_index(len(stored), m, ef_construction)
    index.set_num_threads(1)
    index.add_items(stored)
    for line in sys.stdin:
        index.set_ef(int(line))
        start = time.thread_time()
        # One call for all, so that Python's own cost does not count.
        labels, _ = index.knn_query(queries, count)
        print(time.thread_time() - start, *labels.flatten(), flush=True)


if __name__ == "__main__":
    main()
