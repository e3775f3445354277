"""Takes an estimator's input through the package's one conversion, and then through scikit-learn's checks."""

from typing import Any

from sklearn.utils.validation import check_array, validate_data

from fjlt.base import foreign


def validated(estimator: Any, X: Any, *, reset: bool = True, **checks: Any) -> Any:
    """``validate_data``, for every kind of array that the package accepts. Frames keep their names."""
    array = foreign.unwrapped(X, "X")
    if not (foreign.is_frame(X) and array.shape == X.shape):
        return validate_data(estimator, array, reset=reset, **checks)
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    return check_array(array, estimator=estimator, input_name="X", **checks)


def checked(X: Any, **checks: Any) -> Any:
    """``check_array`` likewise, for input that has no features to compare, as in ``inverse_transform``."""
    return check_array(foreign.unwrapped(X, "X"), **checks)
