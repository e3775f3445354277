"""MATLAB's .mat."""

from pathlib import Path
from typing import Any

import numpy as np

from fjlt.base.extras import require
from fjlt.base.validation import is_sparse
from fjlt.io.arrays import attach, choose_array, memory_source
from fjlt.io.container.nodes import MATLAB_NUMBERS, shape_of
from fjlt.io.format.hdf5 import read_hdf5
from fjlt.io.options import ReadOptions
from fjlt.io.source import Source

_LABELS = ("Y", "y")


def read_mat(path: Path, dataset: str | None, options: ReadOptions) -> Source:
    import scipy.io

    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            return _read_version_73(path, dataset, options)
        listed = [entry for entry in scipy.io.whosmat(file) if entry[2].startswith(MATLAB_NUMBERS)]
        shapes, classes = ({entry[0]: entry[part] for entry in listed} for part in (1, 2))
        name = choose_array(shapes, dataset, path.name)
        labels = [key for key in _LABELS if key in shapes and name == "X" and not options.transpose]
        variables = scipy.io.loadmat(file, variable_names=[name, *labels])
    source = memory_source(_as_class(variables[name], classes[name]), options.transpose)
    _attach_labels(source, {key: variables[key] for key in labels})
    source.dataset = name
    return source


def _as_class(matrix: Any, kind: str) -> Any:
    """MATLAB stores whole numbers in the least type that holds them, whatever their class."""
    if kind == "logical":
        return matrix
    dtype = np.dtype("double" if kind == "sparse" else kind)
    return matrix.astype(
        np.result_type(dtype, np.complex64) if matrix.dtype.kind == "c" else dtype, copy=False
    )


def _read_version_73(path: Path, dataset: str | None, options: ReadOptions) -> Source:
    source = read_hdf5(path, dataset, options, matlab=True)
    if source.dataset == "X" and not options.transpose:
        with require("h5py", "files", "Reading MATLAB 7.3 files").File(path, "r") as file:
            _attach_labels(source, {key: file[key] for key in _LABELS if key in file and shape_of(file[key])})
    return source


def _attach_labels(source: Source, candidates: dict[str, Any]) -> None:
    for name, labels in candidates.items():
        if getattr(labels, "shape", None) in ((source.rows, 1), (1, source.rows)) and not is_sparse(labels):
            cells = [str(label).removesuffix(".0") for label in np.ravel(labels).tolist()]
            attach(source, None, None, {"label": cells})
            source.notes.append(f"{name} is carried as the text column 'label'")
            return
