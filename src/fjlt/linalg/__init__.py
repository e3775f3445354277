"""Least squares, low-rank SVD and matrix products, made faster by a sketch."""

from fjlt.linalg.least_squares import LstsqResult, lstsq
from fjlt.linalg.low_rank import SVDResult, svd
from fjlt.linalg.products import matmul
from fjlt.linalg.rows import ConvergenceWarning

__all__ = ["ConvergenceWarning", "LstsqResult", "SVDResult", "lstsq", "matmul", "svd"]
