"""Short codes of vectors: a rotation, then a few bits for each coordinate."""

from fjlt.quantize.quantizer import Quantizer

__all__ = ["Quantizer"]
