"""MATLAB's .mat."""

from pathlib import Path

import scipy  # loads its subpackages only when they are used

from fjlt.io.arrays import choose_array, memory_source
from fjlt.io.format.hdf5 import MATLAB_NUMBERS, attach_labels, read_hdf5
from fjlt.io.options import ReadOptions
from fjlt.io.source import Source


def read_mat(path: Path, dataset: str | None, options: ReadOptions) -> Source:
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            return read_hdf5(path, dataset, options, matlab=True)
        listed = scipy.io.whosmat(file)
        shapes = {name: shape for name, shape, kind in listed if kind.startswith(MATLAB_NUMBERS)}
        name = choose_array(shapes, dataset, path.name)
        labels = [key for key in ("Y", "y") if key in shapes and name == "X" and not options.transpose]
        variables = scipy.io.loadmat(file, variable_names=[name, *labels])
    source = memory_source(variables[name], options.transpose)
    attach_labels(source, {key: variables[key] for key in labels})
    source.dataset = name
    return source
