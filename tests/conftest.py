import os

import pytest

# The matrices are tiny, so BLAS threads only fight the sampler's for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a report's time."""
    monkeypatch.setattr("dqlm.reporting.page._embedded", lambda draw, size: "data:,")
