"""The native core that this processor runs, and how many threads it gets."""

import functools
import importlib
import math
import os
import time
from typing import TYPE_CHECKING, Any, cast

from fjlt.base import cgroups
from fjlt.base.validation import integer

if TYPE_CHECKING:
    from fjlt._core import Core

__version__ = "0.4.0"

_MOST_THREADS = 1024
_chosen_threads: int | None = None
_RECENT_SECONDS = 0.1
_recent_default = (-math.inf, 1)  # until when it holds, and the number


def _load(module: str) -> "Core":
    return cast("Core", importlib.import_module(f"fjlt.{module}"))


def instruction_sets() -> list[str]:
    """The instruction sets that this processor can run, from the plainest to the best."""
    return _load("_core").instruction_sets()


@functools.cache
def instruction_set() -> str:
    """The best instruction set, or the one that ``FJLT_ISA`` forces."""
    available = instruction_sets()
    name = os.environ.get("FJLT_ISA", "").lower() or available[-1]
    if name not in available:
        raise ValueError(f"FJLT_ISA={name} cannot run on this processor: use one of {', '.join(available)}")
    return name


@functools.cache
def core() -> "Core":
    """The extension module built for `instruction_set`."""
    name = instruction_set()
    return _load("_core" if name == instruction_sets()[0] else f"_core_{name}")


def set_threads(n: int | None) -> None:
    """Set the number of threads for calls that name none.

    Parameters
    ----------
    n : int or None
        None restores the default: the cores that this process may use, or its container's CPU quota or
        ``OMP_NUM_THREADS`` if that is fewer. Dense maps multiply through BLAS, which keeps its own setting.

    Examples
    --------
    >>> fjlt.set_threads(1)
    >>> fjlt.info()["threads"]
    1
    >>> fjlt.set_threads(None)
    """
    global _chosen_threads
    _chosen_threads = None if n is None else thread_count(n)


def thread_count(threads: int | None = None) -> int:
    """The number of threads for a call that was given `threads`."""
    if threads is not None:
        return min(integer("threads", threads, least=1), _MOST_THREADS)
    if _chosen_threads is not None:
        return _chosen_threads
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cores = min(cores, _cpu_quota())
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores, int(limit)) if limit.isdecimal() and int(limit) > 0 else cores


def recent_thread_count(threads: int | None) -> int:
    """`thread_count` for calls of microseconds. It may take a moment to follow a change of affinity."""
    global _recent_default
    if threads is not None or _chosen_threads is not None:
        return thread_count(threads)
    if (now := time.monotonic()) > _recent_default[0]:
        _recent_default = now + _RECENT_SECONDS, thread_count()
    return _recent_default[1]


@functools.cache
def _cpu_quota() -> int:
    return math.ceil(min(cgroups.cpu_limit(), _MOST_THREADS))


def info() -> dict[str, Any]:
    """Describe this installation.

    Returns
    -------
    dict
        ``version``; ``isa``, the instruction set in use; ``available_isas``; and ``threads``.

    Examples
    --------
    >>> fjlt.info()["isa"] in ("baseline", "avx2", "avx512", "neon")
    True
    """
    return {
        "version": __version__,
        "isa": instruction_set(),
        "available_isas": instruction_sets(),
        "threads": thread_count(),
    }
