"""Builds an index with the `fjlt` of this Python, and runs its queries whenever a line of input asks."""

import sys

import numpy as np

from fjlt.neighbors import Index


def main(path: str, metric: str) -> None:
    with np.load(path) as arrays:
        index, Q = Index(arrays["X"], metric), arrays["Q"]
    for line in sys.stdin:
        if line.strip() == "batch":
            index.query(Q, 10)
        else:
            for query in Q:
                index.query(query, 10)
        print("done", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
