import numpy as np
import pytest


@pytest.mark.parametrize(
    ("solver", "route"), [("auto", "cholesky"), ("sketch", "sketch"), ("lapack", "lapack")]
)
def test_lstsq_takes_a_solver_and_names_its_route(run, rng, solver, route):
    year = rng.integers(1990, 2025, 50_000).astype(float)
    np.save("a.npy", np.float32(np.c_[0.01 * (year - 2005) ** 2 + rng.normal(size=len(year)), year, year**2]))
    said = run(f"lstsq a.npy --target 1 --intercept --solver {solver} -o x.npy").err
    assert "rank 3" in said and f"solver {route}" in said
    assert np.load("x.npy")[2] == pytest.approx(0.01, abs=3e-4)
