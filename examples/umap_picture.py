"""UMAP draws labelled images from the graph that `knn_graph` finds, and then places new ones in the picture.

It needs umap-learn. Without an argument, the images are scikit-learn's digits. For Fashion-MNIST, give its
folder, such as /usr/share/datasets/fashion-mnist from Debian's package dataset-fashion-mnist.
"""

import gzip
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from umap import UMAP

from fjlt.neighbors import Index, knn_graph

NEIGHBORS, HELD_OUT = 15, 200
CLOTHES = ["T-shirt", "trousers", "pullover", "dress", "coat", "sandal", "shirt", "sneaker", "bag", "boot"]


def fashion_mnist(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    images, labels = (
        np.frombuffer(
            gzip.decompress((folder / f"train-{name}-ubyte.gz").read_bytes()), np.uint8, offset=start
        )
        for name, start in (("images-idx3", 16), ("labels-idx1", 8))
    )
    return images.reshape(len(labels), -1).astype(np.float32), labels


def main() -> None:
    if sys.argv[1:]:
        (images, labels), names = fashion_mnist(Path(sys.argv[1])), CLOTHES
    else:
        (images, labels), names = load_digits(return_X_y=True), list("0123456789")
    X, new, known = images[HELD_OUT:], images[:HELD_OUT], labels[HELD_OUT:]

    start = time.perf_counter()
    graph = knn_graph(X, NEIGHBORS)
    print(f"{graph} in {time.perf_counter() - start:.2f} s")
    umap = UMAP(n_neighbors=NEIGHBORS, precomputed_knn=graph.for_umap())
    picture = umap.fit_transform(X)

    beside = Index(picture).query(umap.transform(new))[1][:, 0]
    print(
        f"{np.mean(known[beside] == labels[:HELD_OUT]):.0%} of new images land beside one of their own kind"
    )

    figure, panel = plt.subplots(figsize=(6, 4.5), layout="constrained")
    dots = panel.scatter(*picture.T, c=known, cmap="tab10", s=min(6, 30000 / len(X)), linewidths=0)
    figure.legend(dots.legend_elements()[0], names, loc="outside right center", frameon=False)
    panel.set_axis_off()
    figure.savefig("umap.png")
    print("wrote umap.png")


if __name__ == "__main__":
    main()
