"""Short codes of vectors: plain ones, which need no data, and fitted ones, of any size."""

from fjlt.quantize.drift import DriftWarning
from fjlt.quantize.quantizer import Quantizer

__all__ = ["DriftWarning", "Quantizer"]
