"""Estimators for scikit-learn's pipelines."""

from fjlt.base.extras import require

require("sklearn", "sklearn", "fjlt.sklearn")

from fjlt.sklearn.graph import NeighborsTransformer  # noqa: E402
from fjlt.sklearn.kmeans import FastKMeans  # noqa: E402
from fjlt.sklearn.pca import FastPCA  # noqa: E402
from fjlt.sklearn.projection import FastRandomProjection  # noqa: E402

__all__ = ["FastKMeans", "FastPCA", "FastRandomProjection", "NeighborsTransformer"]
