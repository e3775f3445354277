"""k-means on patches of two photographs, before and after a random projection.

Every clustering is judged by its cost in the original space, so the figures can be compared.
"""

import time

import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.pipeline import make_pipeline

from fjlt.sklearn import FastRandomProjection

CLUSTERS = 20


def patches() -> np.ndarray:
    photographs = load_sample_images().images
    cuts = [extract_patches_2d(image, (32, 32), max_patches=1000, random_state=0) for image in photographs]
    return np.concatenate(cuts).reshape(-1, 32 * 32 * 3).astype(np.float32)


def cost(X: np.ndarray, labels: np.ndarray) -> float:
    """The sum of squared distances from each point to the mean of its cluster."""
    members = (X[labels == label] for label in np.unique(labels))
    return sum(float(np.square(points - points.mean(axis=0)).sum()) for points in members)


def main() -> None:
    X = patches()
    d = X.shape[1]
    print(f"{len(X)} patches of {d} numbers, in {CLUSTERS} clusters")
    print("dimensions  seconds  relative cost")
    costs = {}
    for k in (d, 256, 64, 16, 4):
        projection = "passthrough" if k == d else FastRandomProjection(k, random_state=0)
        start = time.perf_counter()
        labels = make_pipeline(projection, KMeans(CLUSTERS, random_state=0)).fit_predict(X)
        seconds = time.perf_counter() - start
        costs[k] = cost(X, labels)
        print(f"{k:10}  {seconds:7.2f}  {costs[k] / costs[d]:13.3f}")


if __name__ == "__main__":
    main()
