import numpy as np
import pytest


@pytest.fixture(scope="session")
def embeddings():
    """Rows and queries with a falling spectrum, a mean away from zero, and unequal lengths."""
    rng = np.random.default_rng(1)
    axes = np.linalg.qr(rng.normal(size=(72, 72)))[0]
    points = (rng.normal(size=(1600, 72)) / np.arange(1, 73) ** 0.7 @ axes + 0.1) * rng.uniform(
        0.8, 1.2, (1600, 1)
    )
    points = points.astype(np.float32)
    points.flags.writeable = False
    return points[:1500], points[1500:]
