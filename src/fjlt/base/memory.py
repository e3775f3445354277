"""Large allocations: one that the machine cannot hold is refused before it is tried."""

import math
import os
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from fjlt.base import cgroups
from fjlt.base.adapters import untraced

_ALWAYS_FITS = 1 << 26
_CACHE_LINE = 64


def usable_bytes() -> int:
    """Three quarters of the memory that the machine, a container or ``ulimit`` allows: data need room too."""
    total = min(_physical_bytes(), cgroups.memory_limit())
    return int(min([total * 3 // 4, *_room_under_ulimits()]))


@untraced
def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > _ALWAYS_FITS and needed > (usable := usable_bytes()):
        raise ValueError(
            f"{what} needs {needed / 1e9:,.1f} GB of memory, and this machine can spare "
            f"{usable / 1e9:,.1f} GB: {remedy}"
        )


def _physical_bytes() -> int:
    if sys.platform != "win32":
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    import ctypes

    # MEMORYSTATUSEX is eight such words. The first starts with its size, and the second is the total.
    status = (ctypes.c_uint64 * 8)(64)
    if not ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
        raise ctypes.WinError()
    return status[1]


def _room_under_ulimits() -> Iterator[int]:
    if sys.platform == "win32":
        return
    import resource

    mapped, data = _bytes_in_use()
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data), (resource.RLIMIT_RSS, 0)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(0, min(limit * 3 // 4, limit - used))


def _bytes_in_use() -> tuple[int, int]:
    """What already counts against ``ulimit -v`` and ``ulimit -d``, where the system tells."""
    try:
        with open("/proc/self/statm", "rb") as file:
            pages = file.read().split()
    except OSError:
        return 0, 0
    return int(pages[0]) * os.sysconf("SC_PAGE_SIZE"), int(pages[5]) * os.sysconf("SC_PAGE_SIZE")


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """From the start of a cache line, so that no load of a vector spans two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -spare.ctypes.data % _CACHE_LINE
    return spare[start : start + size].view(dtype).reshape(shape)
