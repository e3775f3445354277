"""Isomap finds where a window lies in a photograph, from its pixels alone.

Windows cut at neighbouring positions form a curved sheet in a space of 12,288 dimensions. The sheet is
unrolled twice: from the exact graph of neighbours, and from the one that a random projection finds.
So few points show that the results agree; the index repays its set-up only on many more.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import procrustes
from sklearn.datasets import load_sample_image
from sklearn.manifold import Isomap
from sklearn.neighbors import KNeighborsTransformer

from fjlt.sklearn import NeighborsTransformer

SIDE, SHIFTS, NEIGHBORS = 64, 32, 12


def windows() -> tuple[np.ndarray, np.ndarray]:
    """The pixels of each window, and its position."""
    photograph = gaussian_filter(load_sample_image("flower.jpg").astype(np.float32), (2, 2, 0))
    positions = np.array(list(np.ndindex(SHIFTS, SHIFTS)))
    corners = positions + np.array([150, 250])
    return np.array([photograph[y : y + SIDE, x : x + SIDE].ravel() for y, x in corners]), positions


def main() -> None:
    X, positions = windows()
    print(f"{len(X)} windows of {X.shape[1]} numbers")
    searches = {
        "exact": KNeighborsTransformer(n_neighbors=NEIGHBORS),
        "fjlt": NeighborsTransformer(n_neighbors=NEIGHBORS, n_components=64),
    }
    figure, panels = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
    edges = []
    for (name, search), panel in zip(searches.items(), panels, strict=True):
        start = time.perf_counter()
        graph = search.fit_transform(X)
        seconds = time.perf_counter() - start
        edges.append(set(zip(graph.tocoo().row, graph.tocoo().col, strict=True)))
        sheet = Isomap(n_neighbors=NEIGHBORS, metric="precomputed").fit_transform(graph)
        _, aligned, unexplained = procrustes(positions, sheet)
        print(f"{name}: graph in {seconds:.2f} s; Isomap explains {1 - unexplained:.1%} of the positions")
        panel.scatter(*aligned.T, c=positions[:, 0], s=8)
        panel.set(title=f"{name} neighbours", aspect="equal", xticks=[], yticks=[])
    print(f"fjlt found {len(edges[0] & edges[1]) / len(edges[0]):.1%} of the exact graph's edges")
    figure.suptitle("Isomap of the windows, coloured by their true height in the photograph")
    figure.savefig("isomap.png")
    print("wrote isomap.png")


if __name__ == "__main__":
    main()
