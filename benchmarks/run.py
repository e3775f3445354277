"""Runs the benchmarks: all of them, or those named. Nothing else should be running meanwhile."""

import importlib
import platform
import sys

import numpy as np

import fjlt

TOPICS = (
    "shrinking",
    "projection",
    "everyday",
    "walsh",
    "constructions",
    "sweep",
    "least_squares",
    "sweep_lstsq",
    "low_rank",
    "sweep_svd",
    "linalg_cliffs",
    "search",
    "queries",
    "recall",
    "codes",
    "living_index",
    "recall_curve",
    "graph",
    "duplicates",
    "matching",
    "cleaning",
    "kmeans",
    "devices",
    "files",
    "cluster",
    "calibrate",
    "tails",
    "cliffs",
)


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(TOPICS):
        sys.exit(f"no benchmark named {', '.join(sorted(unknown))}: choose from {', '.join(TOPICS)}")
    print(f"{fjlt.info()}, NumPy {np.__version__}, Python {platform.python_version()}, {platform.machine()}")
    for topic in sys.argv[1:] or TOPICS:
        importlib.import_module(topic).main()


if __name__ == "__main__":
    main()
