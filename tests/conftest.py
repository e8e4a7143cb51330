import os
from pathlib import Path

import pytest

# The matrices are tiny, so BLAS threads only fight the sampler's for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

pytest_plugins = ["commands"]  # For its fixture, `cli`


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a report's time."""
    monkeypatch.setattr("dqlm.reporting.page._embedded", lambda draw, size: "data:,")


def pytest_collection_modifyitems(items):
    misses = Path(__file__).with_name("misses.txt").read_text().splitlines()
    for item in items:
        if item.nodeid.removeprefix("tests/") in misses:
            item.add_marker(pytest.mark.xfail(reason="listed in tests/misses.txt", strict=True))
