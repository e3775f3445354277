"""What least squares and the SVD both stand on: passes over blocks of rows, Gram matrices and TSQR."""


class ConvergenceWarning(UserWarning):
    """A result is less accurate than was asked for."""
