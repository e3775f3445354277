"""Takes an estimator's input through the package's one conversion, and then through scikit-learn's checks."""

from contextlib import suppress
from typing import Any

from sklearn.utils.validation import check_array, validate_data

from fjlt.base import foreign, validation


def validated(estimator: Any, X: Any, *, reset: bool = True, **checks: Any) -> Any:
    """``validate_data``, for every kind of array that the package accepts. Frames keep their names."""
    try:
        array = foreign.unwrapped(X, "X")
    except TypeError:
        if foreign.is_frame(X):
            with suppress(ValueError, TypeError):  # scikit-learn also reads numbers that are written as text
                return validate_data(estimator, X, reset=reset, **checks)
        raise
    finite = checks.pop("ensure_all_finite", True)
    if foreign.is_frame(X) and array.shape == X.shape:
        validate_data(estimator, X, reset=reset, skip_check_array=True)
        array = check_array(array, estimator=estimator, input_name="X", ensure_all_finite=False, **checks)
    else:
        array = validate_data(estimator, array, reset=reset, ensure_all_finite=False, **checks)
    if finite:
        validation.require_finite(array)  # unlike scikit-learn, it names the place
    return array


def checked(X: Any, **checks: Any) -> Any:
    """``check_array`` likewise, for input that has no features to compare, as in ``inverse_transform``."""
    return check_array(foreign.unwrapped(X, "X"), **checks)
