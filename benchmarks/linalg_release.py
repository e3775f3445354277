"""`lstsq` and `svd` in turns with release 71e5d45, on the jobs where its simpler routes did well.

FJLT_RELEASE names a folder where that release is installed (pip install --target).
"""

import os

from everyday import server
from timing import Table, at_most, duration, race

# The statements that make the input, and the call.
JOBS = {
    "`lstsq`, 500000 × 100, condition 10⁸": (
        "rng = np.random.default_rng(0); turn = np.linalg.qr(rng.normal(size=(100, 100)))[0]; "
        "A = (rng.random((500_000, 100)) - 0.5) @ (np.geomspace(1, 1e-8, 100)[:, None] * turn); "
        "b = A @ np.ones(100); b += 1e-4 * b.std() * rng.normal(size=len(b))",
        "fjlt.linalg.lstsq(A, b)",
    ),
    "`svd`, 6000 × 6000 of float32, rank 200": (
        "A = np.diag(np.arange(1, 6001, dtype=np.float32) ** -0.5); "
        "A = fjlt.rotation(6000, 1).apply(fjlt.rotation(6000, 2).apply(A), axis=0)",
        "fjlt.linalg.svd(A, 200)",
    ),
}


def main(turns: int = 5) -> None:
    if not (folder := os.environ.get("FJLT_RELEASE")):
        return
    table = Table("Linear algebra against release 71e5d45", "job", "fjlt", "our time over its")
    with server() as ours, server(PYTHONPATH=folder) as released:
        for name, (making, call) in JOBS.items():
            for run in (ours, released):
                run(f"import fjlt.linalg; {making}")
            times = race(
                {"ours": lambda: ours(call), "released": lambda: released(call)}, turns, warm_up=False
            )
            table.row(name, duration(times["ours"]), at_most(times["ours"] / times["released"], 1))


if __name__ == "__main__":
    main()
