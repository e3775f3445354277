"""Tells when later rows lie far from those that a quantizer was fitted on."""

import warnings

import numpy as np

# A row is far if its code loses more than both of these. The second allows for rows of unequal lengths.
_TIMES_THE_MEDIAN = 1.5
_TIMES_THE_QUANTILE, _QUANTILE = 1.25, 0.95
_LEAST_LOSS = 1e-5  # what the rounding of float32 and of the factors can leave, over the squared unit
# Outliers are ordinary, and so is a batch from one class. If a twentieth of all rows are far, a random batch
# passes both of these limits with a probability under 0.002.
_FEWEST_FAR_ROWS, _SHARE_OF_FAR_ROWS = 4, 1 / 3


class DriftWarning(UserWarning):
    """Many rows' codes lose much more than those of the fitted rows did."""


def far_loss(held_out_losses: np.ndarray) -> float:
    losses = np.append(held_out_losses[np.isfinite(held_out_losses)], 0)
    median, high = np.quantile(losses, [0.5, _QUANTILE])
    return float(max(_TIMES_THE_MEDIAN * median, _TIMES_THE_QUANTILE * high, _LEAST_LOSS))


def warn_of_drift(far: int, rows: int) -> None:
    if far >= _FEWEST_FAR_ROWS and far > _SHARE_OF_FAR_ROWS * rows:
        message = (
            f"{far:,} of {rows:,} rows lie far from those that the quantizer was fitted on, so their codes "
            "lose much more: check that they come from the same model, or fit again on a sample of all rows"
        )
        warnings.warn(message, DriftWarning, stacklevel=3)
