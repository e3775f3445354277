"""The stable-ABI build against one for this very Python, on calls so short that the bindings count.

Give it two folders from ``pip install --no-deps --target``, the second made with ``-Cwheel.py-api=``. It
needs Python 3.12 or later.
"""

import sys

from builds import server
from timing import Table, race

SETUP = (
    "X = data[: 20_000 * 128].reshape(-1, 128); wide = data.reshape(-1, 4096); x = wide[0].copy(); "
    "T = fjlt.plan(4096, 512); index = fjlt.neighbors.Index(X @ X[:128, :8] @ X[:8])"
)
CALLS = {  # and how many make one timing
    "one vector, 4096 → 512": ("T.apply(x)", 2000),
    "`fwht` of 128 entries": ("fjlt.fwht(X[0])", 2000),
    "one query among 20000 × 128": ("index.query(X[0], 10)", 100),
    "100 MB, 4096 → 512": ("T.apply(wide)", 1),
}


def main(stable_folder: str, plain_folder: str) -> None:
    table = Table("The stable ABI", "call", "over a build for one Python")
    with server(stable_folder) as stable, server(plain_folder) as plain:
        stable(SETUP), plain(SETUP)
        for name, (call, count) in CALLS.items():
            loop = f"for _ in range({count}): {call}"
            times = race({"stable": lambda: stable(loop), "plain": lambda: plain(loop)}, 21, settle=0.01)
            table.row(name, f"{times['plain'] / times['stable']:.3g}×")


if __name__ == "__main__":
    main(*sys.argv[1:])
