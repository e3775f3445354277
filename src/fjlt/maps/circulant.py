"""R C D: random signs, a random circular convolution, and a sample.

C's eigenvalues have modulus 1 and random phases, so C is real and orthogonal at any d.
"""

import math

import numpy as np

from fjlt.engine.array_stages import ArrayStage
from fjlt.engine.streams import Stream
from fjlt.maps.laws import Law
from fjlt.maps.method import L2, Method, Target, far_tail, gaussian_law


class SampledConvolution(ArrayStage):
    def __init__(self, target: Target, stream: Stream) -> None:
        d = self.inputs = target.d
        self.outputs = target.k
        self.signs = (stream / "signs").signs(d)
        self.rows = (stream / "rows").subset(d, target.k)
        phases = np.exp(2j * np.pi * (stream / "phases").uniform(d // 2 + 1))
        must_be_real = [0, -1] if d % 2 == 0 else [0]
        phases[must_be_real] = np.sign(phases[must_be_real].real)
        self.spectrum = phases * math.sqrt(d / target.k)

    def _convolve(self, rows: np.ndarray, spectrum: np.ndarray, threads: int) -> np.ndarray:
        from scipy import fft  # slow to import, and the Hadamard maps do without

        product = fft.rfft(rows, workers=threads)
        product *= spectrum.astype(product.dtype)
        return fft.irfft(product, self.inputs, workers=threads, overwrite_x=True)

    def forward(self, rows: np.ndarray, threads: int) -> np.ndarray:
        return self._convolve(rows * self.signs, self.spectrum, threads)[:, self.rows]

    def backward(self, rows: np.ndarray, threads: int) -> np.ndarray:
        scattered = np.zeros((len(rows), self.inputs), rows.dtype)
        scattered[:, self.rows] = rows
        return self._convolve(scattered, self.spectrum.conj(), threads) * self.signs


def law(target: Target) -> Law:
    # The ratio is at most d / k and varies as a subspace's does, which leaves a Gaussian's law room to spare.
    roomy = target.d < 64 or 2 * target.k > target.d
    return (
        gaussian_law(target)
        if roomy
        else far_tail().ConvolvedSample(gaussian_law(target), target.k, target.d)
    )


METHOD = Method(
    name="circulant",
    norms=L2,
    cost="O(d log d)",
    guarantee=(
        "proved only with extra logarithmic factors in k; measured: Gaussian tails down to 1e-4, and heavier "
        "ones beyond on evenly spaced entries, which min_dim allows for"
    ),
    source="Bamberger and Krahmer, section 2.3",
    stages=lambda target, stream: [SampledConvolution(target, stream)],
    law=law,
)
