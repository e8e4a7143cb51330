"""The command-line forms of the regression results, and their pictures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import cli  # noqa: F401
from fitting import quiet_fit

from dqlm import Model, Regression, Trend

OPTIONS = "--value y --trend 2 --regressor x --static --exclude 2012-03..2012-08"
TABLES = {
    "slope": lambda fit: fit.components(slope=True).query("component == 'slope'"),
    "contrast": lambda fit: fit.contrast(0.1, 0.9),
    "long-run-trend --start 2011": lambda fit: fit.long_run_trend("2011"),
    "effect": lambda fit: fit.effect(),
    "predictive-checks": lambda fit: fit.predictive_checks(),
}


@pytest.fixture
def data(tmp_path):
    x, noise = np.random.default_rng(0).standard_normal((2, 60))
    months = pd.date_range("2010", periods=60, freq="MS", name="month")
    frame = pd.DataFrame({"y": 0.1 * np.arange(60) + x + noise, "x": x}, months)
    frame.to_csv(tmp_path / "one.csv")
    pd.concat({"a": frame, "b": frame}, names=["id"]).to_csv(tmp_path / "two.csv")
    return frame


@pytest.mark.parametrize("table", TABLES)
def test_a_table_is_pythons_for_a_series_and_for_a_panel(cli, data, table):  # noqa: F811
    model = Model(Trend(2) + Regression(static=True), exclude=[("2012-03", "2012-08")])
    expected = TABLES[table](quiet_fit(model, data["y"], data[["x"]])).select_dtypes("number")
    one = cli(f"fit one.csv {OPTIONS} --table {table} --plot picture.svg").frame
    two = cli(f"fit two.csv --id id {OPTIONS} --table {table}").frame
    for frame in one, two[two["id"] == "b"]:
        np.testing.assert_allclose(frame[expected.columns], expected, rtol=1e-6, atol=1e-9)
    assert Path("picture.svg").stat().st_size > 5_000


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--table effect", "--exclude"),
        ("--table contrast --quantiles 0.5", "two quantiles"),
        ("--start 2011", "long-run-trend"),
        ("--shrinkage horseshoe", "--regressor"),
        ("--formula 'y ~ x'", "leave out 'y ~'"),
        ("--formula 'C(z)'", "'z'"),
    ],
)
def test_a_request_that_cannot_be_met_says_why(cli, data, words, message):  # noqa: F811
    outcome = cli(f"fit one.csv --value y --trend 1 {words}")
    assert outcome.code
    assert message in outcome.err
