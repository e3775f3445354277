"""Binary dual BCH codes of designed distance 5, as rows of a Hadamard matrix."""

import functools

import numpy as np

from fjlt.base.validation import integer

__all__ = ["dual_bch"]

_MOST_ROWS = (1 << 24) - 1


def dual_bch(k: int) -> tuple[np.ndarray, int]:
    """k four-wise independent rows of a Hadamard matrix.

    With α primitive in GF(2^a) and 2^a - 1 >= k, row i has the 2a-bit index (α^i, α^(3i)). No one to four
    of these indices XOR to zero (Ailon and Liberty, Lemma 4.1). The field is built on the least primitive
    polynomial of degree a.

    Returns
    -------
    rows : ndarray of int64
        Indices in the natural order of `fwht`.
    length : int
        The side of that Hadamard matrix, 4^a.

    Examples
    --------
    >>> fjlt.codes.dual_bch(7)
    (array([ 9, 19, 37, 28, 55, 58, 46]), 64)
    """
    k = integer("k", k, least=1)
    if k > _MOST_ROWS:
        raise ValueError(f"k must be at most {_MOST_ROWS}: the code for k={k} is longer than any array")
    degree = k.bit_length()
    modulus, order = _primitive_polynomial(degree), (1 << degree) - 1
    powers = np.ones(1, np.int64)
    while len(powers) < order:
        powers = np.concatenate([powers, _multiply(powers, _power_of_x(len(powers), modulus), modulus)])
    i = np.arange(k)
    return powers[i] << degree | powers[3 * i % order], code_length(k)


def code_length(k: int) -> int:
    """The length of `dual_bch(k)`."""
    return 4 ** k.bit_length()


def _multiply(a: np.ndarray, b: int, modulus: int) -> np.ndarray:
    """Products of polynomials over GF(2), held as bits, modulo another."""
    degree, product = modulus.bit_length() - 1, np.zeros_like(a)
    for bit in reversed(range(b.bit_length())):
        product = product << 1 ^ a * (b >> bit & 1)
        product ^= (product >> degree) * modulus
    return product


def _power_of_x(exponent: int, modulus: int) -> int:
    power = np.ones(1, np.int64)
    for bit in reversed(range(exponent.bit_length())):
        power = _multiply(power, int(power[0]) << (exponent >> bit & 1), modulus)
    return int(power[0])


@functools.cache
def _primitive_polynomial(degree: int) -> int:
    """The least modulus under which x has the full order 2^degree - 1."""
    order = (1 << degree) - 1
    factors = [n for n in range(2, 1 << (degree + 1) // 2) if order % n == 0]
    proper_divisors = {*factors, *(order // n for n in factors)} - {order}
    return next(
        modulus
        for modulus in range(order + 2, 2 << degree, 2)
        if _power_of_x(order, modulus) == 1 and all(_power_of_x(n, modulus) != 1 for n in proper_divisors)
    )
