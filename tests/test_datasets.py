import pandas as pd
import pytest
from statsmodels.datasets import nile as statsmodels_nile

from dqlm import datasets


def test_nile_matches_statsmodels():
    flow = datasets.nile()
    assert (flow.name, flow.index.name, flow.dtype) == ("flow", "year", float)
    assert flow.index.dtype.kind == "i"
    assert list(flow.index) == list(range(1871, 1971))
    assert list(flow) == list(statsmodels_nile.load_pandas().data["volume"])


def test_uk_gas_is_quarterly():
    gas = datasets.uk_gas()
    quarters = pd.period_range("1960Q1", "1986Q4", freq="Q", name="quarter")
    pd.testing.assert_index_equal(gas.index, quarters)
    assert gas.name == "gas"
    assert list(gas["1960"]) == [160.1, 129.7, 84.8, 120.1]
    assert gas.sum() == pytest.approx(36464.1)


@pytest.mark.parametrize(("name", "load"), [("nile", datasets.nile), ("uk-gas", datasets.uk_gas)])
def test_files_are_tidy_tables_of_the_same_series(name, load):
    table, series = pd.read_csv(datasets.FILES[name]), load()
    assert list(table.columns) == [series.index.name, series.name]
    assert list(table[series.name]) == list(series)
