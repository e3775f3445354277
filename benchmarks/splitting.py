"""Measures probabilities far below one over the number of draws, by multilevel splitting.

A population of draws of a map is thinned to the quarter that distorts most, and refilled by redrawing small
parts of the survivors, provided that they distort no less than the cut. The product of the shares kept
estimates the tail. Each model below computes one vector's ratio from the parts of one construction.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

import fjlt
from fjlt.codes import dual_bch
from fjlt.engine.stages import GROUP
from fjlt.maps.block import block_length
from fjlt.maps.method import Target
from fjlt.maps.orthogonal import subspace_scale

Rng = np.random.Generator


@dataclass
class Entries:
    """A part made of independent entries."""

    shape: tuple[int, ...]
    sample: Callable[[Rng, int], np.ndarray]

    def draw(self, rng: Rng, count: int) -> np.ndarray:
        return self.sample(rng, count * math.prod(self.shape)).reshape(count, *self.shape)

    def redraw(self, rng: Rng, part: np.ndarray, share: float) -> None:
        where = rng.integers(part.size, size=rng.poisson(share * part.size))
        part.reshape(-1)[where] = self.sample(rng, len(where))


@dataclass
class Order:
    """A random permutation, of which the first `used` entries matter."""

    size: int
    used: int

    def draw(self, rng: Rng, count: int) -> np.ndarray:
        return rng.permuted(np.tile(np.arange(self.size, dtype=np.int16), (count, 1)), axis=1)

    def redraw(self, rng: Rng, part: np.ndarray, share: float) -> None:
        flat, mean = part.reshape(-1), share * self.used / 2
        swaps = math.ceil(mean)
        for _ in range(swaps):
            starts = np.flatnonzero(rng.random(len(part)) < mean / swaps) * self.size
            i, j = (starts + rng.integers(limit, size=len(starts)) for limit in (self.used, self.size))
            flat[i], flat[j] = flat[j], flat[i]


@dataclass
class Model:
    parts: Sequence[Entries | Order]
    ratio: Callable[..., np.ndarray]


def signs(*shape: int) -> Entries:
    return Entries(shape, lambda rng, count: 1 - 2 * rng.integers(2, size=count, dtype=np.int8))


def normals(*shape: int) -> Entries:
    return Entries(shape, lambda rng, count: rng.standard_normal(count, np.float32))


def turns(*shape: int) -> Entries:
    return Entries(shape, lambda rng, count: np.exp(2j * np.pi * rng.random(count)).astype(np.complex64))


def tail(
    model: Model, errors: Sequence[float], draws: int = 1000, moves: int = 10, seed: int = 0
) -> np.ndarray:
    """The probability that the ratio is farther from 1 than each of the increasing `errors`."""
    rng, found, mass, share = np.random.default_rng(seed), np.zeros(len(errors)), 1.0, 0.3
    state = [part.draw(rng, draws) for part in model.parts]
    error, cut = np.abs(model.ratio(*state) - 1), -1.0
    while cut < errors[-1] and mass > 1e-24:
        for i, limit in enumerate(errors):
            if cut < limit:
                found[i] = mass * np.mean(error > limit)
        cut = np.quantile(error, 0.75)
        kept = np.flatnonzero(error > cut)
        if not kept.size:
            break
        mass *= len(kept) / draws
        parents = np.resize(rng.permutation(kept), draws)
        state, error = [part[parents] for part in state], error[parents]
        for _ in range(moves):
            proposal = [part.copy() for part in state]
            for kind, part in zip(model.parts, proposal, strict=True):
                kind.redraw(rng, part, share)
            proposed = np.abs(model.ratio(*proposal) - 1)
            accepted = proposed > cut
            for part, new in zip([*state, error], [*proposal, proposed], strict=True):
                part[accepted] = new[accepted]
            share = min(1.0, share * math.exp(accepted.mean() - 0.35))
    return found


def _length(outputs: np.ndarray, norm: str) -> np.ndarray:
    """The ratio, from outputs that are about N(0, 1)."""
    if norm == "l2":
        return np.einsum("ij,ij->i", outputs, outputs) / outputs.shape[1]
    return np.abs(outputs).mean(axis=1) * math.sqrt(math.pi / 2)


def _pick(rows: np.ndarray, order: np.ndarray) -> np.ndarray:
    flat = rows.reshape(-1, *rows.shape[2:])
    return flat.take(order + np.arange(len(rows))[:, None] * rows.shape[1], axis=0)


def _spectra(support: np.ndarray, length: int) -> np.ndarray:
    """What H makes of each entry of the flat unit vector on `support`."""
    units = (np.arange(length) == support[:, None] % length).astype(np.float32)
    return fjlt.fwht(units) / np.float32(math.sqrt(len(support)))


def gaussian(support: np.ndarray, target: Target) -> Model:
    return Model([normals(target.k)], lambda outputs: _length(outputs, target.norm))


def block(support: np.ndarray, target: Target, rounds: int = 1) -> Model:
    b = block_length(target)
    spectra = _spectra(support, b) * np.float32(math.sqrt(b))
    members = [np.flatnonzero(support // b == index) for index in np.unique(support // b)]
    # Within one group the spectrum repeats from group to group, and permuting the groups changes nothing.
    permuted = rounds > 1 or any(np.ptp(support[member] // GROUP) for member in members)

    def ratio(first: np.ndarray, rows: np.ndarray, later: np.ndarray, *orders: np.ndarray) -> np.ndarray:
        folded = np.zeros((len(first), b), np.float32)
        for index, member in enumerate(members):
            spread = first[:, member].astype(np.float32) @ spectra[member]
            for further in range(1, rounds):
                spread *= later[:, index, further]
                fjlt.fwht(spread, out=spread, threads=1)
            if permuted:
                spread = _pick(spread.reshape(len(first), -1, GROUP), orders[index]).reshape(-1, b)
            spread *= later[:, index, 0]
            folded += spread
        return _length(_pick(fjlt.fwht(folded, out=folded, threads=1), rows[:, : target.k]), target.norm)

    orders = [Order(b // GROUP, b // GROUP)] * (len(members) * permuted)
    return Model([signs(len(support)), Order(b, target.k), signs(len(members), rounds, b), *orders], ratio)


def rotation(support: np.ndarray, target: Target) -> Model:
    d, half = target.d, target.d // 2
    p = 1 << d.bit_length() - 1

    def ratio(flips: np.ndarray, angles: np.ndarray, *orders: np.ndarray) -> np.ndarray:
        x = np.zeros((len(flips), d), np.float32)
        x[:, support] = len(support) ** -0.5
        for index, order in enumerate([orders[0], orders[1][:, : target.k]]):
            x[:, :p] = fjlt.fwht(x[:, :p] * flips[:, index, 0], threads=1)
            x[:, -p:] = fjlt.fwht(x[:, -p:] * flips[:, index, 1], threads=1)
            turned = (x[:, :half] + 1j * x[:, -half:]) * angles[:, index]
            x[:, :half], x[:, -half:] = turned.real, turned.imag
            x = _pick(x, order)
        return np.sum(np.abs(x * subspace_scale(target)) ** (2 if target.norm == "l2" else 1), axis=1)

    return Model([signs(2, 2, p), turns(2, half), Order(d, d), Order(d, target.k)], ratio)


def ailon_liberty(support: np.ndarray, target: Target, rounds: int, block: int) -> Model:
    """For a support within one block."""
    (rows, f), spectra = dual_bch(target.k), _spectra(support, block)

    def ratio(first: np.ndarray, later: np.ndarray) -> np.ndarray:
        x = first.astype(np.float32) @ spectra
        for further in range(1, rounds):
            x = fjlt.fwht(x * later[:, further], threads=1)
        folded = (x * later[:, 0]).reshape(len(x), -1, f).sum(axis=1)
        return _length(fjlt.fwht(folded, threads=1)[:, rows] * math.sqrt(f), target.norm)

    return Model([signs(len(support)), signs(rounds, block)], ratio)


def circulant(support: np.ndarray, target: Target) -> Model:
    d = target.d
    units = (np.arange(d) == support[:, None]).astype(np.float32)
    spectra = scipy.fft.rfft(units) * np.float32(math.sqrt(d / len(support)))
    real = [0, -1] if d % 2 == 0 else [0]

    def ratio(first: np.ndarray, phases: np.ndarray, rows: np.ndarray) -> np.ndarray:
        spectrum = first.astype(np.complex64) @ spectra
        ends = spectrum[:, real] * np.sign(phases[:, real].real)
        spectrum *= phases
        spectrum[:, real] = ends
        return _length(_pick(scipy.fft.irfft(spectrum, d), rows[:, : target.k]), "l2")

    return Model([signs(len(support)), turns(d // 2 + 1), Order(d, target.k)], ratio)


def _squares(first: np.ndarray) -> np.ndarray:
    """The values that d (H D x)² takes, equally often, for x flat on a subspace of the index bits."""
    return fjlt.fwht(first.astype(np.float32), threads=1) ** 2


def ailon_chazelle(support: np.ndarray, target: Target, density: float) -> Model:
    size, k = len(support), target.k
    met = Entries(
        (k, size), lambda rng, n: rng.binomial(target.padded // size, density, n).astype(np.float32)
    )

    def ratio(first: np.ndarray, counts: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        variances = (counts @ _squares(first)[:, :, None])[..., 0] / (target.padded * density)
        return _length(outputs * np.sqrt(variances), target.norm)

    return Model([signs(size), met, normals(k)], ratio)


def bamberger_krahmer(support: np.ndarray, target: Target, inner: int, strassen: int) -> Model:
    """With a Gaussian G, which signs do not exceed in any moment."""
    size = len(support)

    def ratio(first: np.ndarray, rows: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        kept = _pick(_squares(first), rows).mean(axis=1, keepdims=True)
        return _length(outputs * np.sqrt(kept), target.norm)

    rows = Entries((inner,), lambda rng, count: rng.integers(size, size=count, dtype=np.int8))
    return Model([signs(size), rows, normals(target.k)], ratio)


def model_of(transform: fjlt.Transform, support: np.ndarray) -> Model:
    """The model of the flat unit vector on `support`, under maps like this one."""
    k, d = transform.shape
    return globals()[transform.method.replace("-", "_")](
        support, Target(d, k, transform.norm), **transform.options
    )
