"""R F D, the subsampled randomised Fourier transform, with real output.

F is the Hartley matrix, the real part of the Fourier matrix minus its imaginary part. It is orthogonal at
any d, so nothing is padded. The rows come from the trimmed Fourier transform.
"""

import math

import numpy as np

from fjlt.engine.array_stages import ArrayStage
from fjlt.engine.streams import Stream
from fjlt.maps.method import L2, Method, Target
from fjlt.trimmed import FourierCoefficients


class SampledHartley(ArrayStage):
    def __init__(self, target: Target, stream: Stream) -> None:
        self.inputs, self.outputs = target.d, target.k
        self.signs = (stream / "signs").signs(target.d)
        self.freqs = (stream / "rows").subset(target.d, target.k)
        self.scale = math.sqrt(target.d / target.k)
        self._coefficients = FourierCoefficients(target.d, self.freqs)

    def forward(self, rows: np.ndarray, threads: int) -> np.ndarray:
        spectrum = self._coefficients(rows * self.signs, threads)
        return (spectrum.real - spectrum.imag) * self.scale

    def backward(self, rows: np.ndarray, threads: int) -> np.ndarray:
        from scipy import fft  # slow to import, and the Hadamard maps do without

        scattered = np.zeros((len(rows), self.inputs), rows.dtype)
        scattered[:, self.freqs] = rows * self.scale
        spectrum = fft.fft(scattered, norm="ortho", workers=threads)
        return (spectrum.real - spectrum.imag) * self.signs


METHOD = Method(
    name="srft",
    norms=L2,
    cost="O(d log k), or O(d log d) if d has no divisor near k",
    guarantee="proved only with extra logarithmic factors in k",
    source="Ailon and Liberty, section 7; Bamberger and Krahmer, section 2.1",
    stages=lambda target, stream: [SampledHartley(target, stream)],
    law="R F D can miss a vector whose support is evenly spaced",
)
