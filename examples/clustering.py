"""k-means on patches of two photographs: scikit-learn's, the same after a random projection, and fjlt's.

Every clustering is judged by its cost in the original space, so the figures can be compared.
"""

import time

import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.pipeline import make_pipeline

from fjlt.sklearn import FastKMeans, FastRandomProjection

CLUSTERS = 50


def patches() -> np.ndarray:
    photographs = load_sample_images().images
    cuts = [extract_patches_2d(image, (16, 16), max_patches=4000, random_state=0) for image in photographs]
    return np.concatenate(cuts).reshape(-1, 16 * 16 * 3).astype(np.float32)


def cost(X: np.ndarray, labels: np.ndarray) -> float:
    """The sum of squared distances from each point to the mean of its cluster."""
    members = (X[labels == label] for label in np.unique(labels))
    return sum(float(np.square(points - points.mean(axis=0)).sum()) for points in members)


def main() -> None:
    X = patches()
    models = {
        "KMeans": KMeans(CLUSTERS, random_state=0),
        "KMeans in 64 dimensions": make_pipeline(
            FastRandomProjection(64, random_state=0), KMeans(CLUSTERS, random_state=0)
        ),
        "FastKMeans": FastKMeans(CLUSTERS, random_state=0),
    }
    print(f"{len(X)} patches of {X.shape[1]} numbers, in {CLUSTERS} clusters")
    print(f"{'':24}  seconds  relative cost")
    costs = {}
    for name, model in models.items():
        start = time.perf_counter()
        labels = model.fit_predict(X)
        seconds = time.perf_counter() - start
        costs[name] = cost(X, labels)
        print(f"{name:24}  {seconds:7.2f}  {costs[name] / costs['KMeans']:13.3f}")


if __name__ == "__main__":
    main()
