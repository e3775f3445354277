import pytest

from fjlt.array_api import backends


@pytest.fixture
def tile(monkeypatch):
    """Sets the entries of a tile on every device, so that small arrays are cut as large ones are."""

    def choose(entries):
        monkeypatch.setattr(backends, "HOST_TILE", entries)
        monkeypatch.setattr(backends, "DEVICE_TILE", entries)

    return choose
