"""An adapter whose library is not installed."""

import importlib
import sys

import pytest


@pytest.mark.parametrize("module", ["arviz", "sktime.forecasting.base"])
def test_the_error_names_the_extra(monkeypatch, module):
    extra = module.partition(".")[0]
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, f"dqlm.adapters.{extra}", raising=False)
    with pytest.raises(ImportError, match=rf"pip install 'dqlm\[{extra}\]'"):
        importlib.import_module(f"dqlm.adapters.{extra}")
