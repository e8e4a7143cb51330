import re
from pathlib import Path

import pytest


def test_the_pages_examples_run():
    """They are fenced as `py`, so that the test of the other pages leaves them alone."""
    for library in ("arviz", "sktime", "statsforecast"):
        pytest.importorskip(library)
    page = (Path(__file__).parents[2] / "docs" / "adapters.md").read_text(encoding="utf-8")
    blocks, names = re.findall(r"```py\n(.*?)```", page, re.DOTALL), {}
    assert len(blocks) == 3
    for block in blocks:
        exec(block, names)
    assert names["data"].posterior.sizes["tau"] == 2
