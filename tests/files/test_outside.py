"""What the holidays package and Prometheus send."""

import json

import numpy as np
import pandas as pd
import pytest

import dqlm
from dqlm.spec import holidays
from dqlm.storage.migrations import MIGRATIONS

DAYS = pd.date_range("2021-01-01", "2023-08-20")


def level(code, drops, stop=None):
    y = pd.Series(np.random.default_rng(1).normal(100, 1, len(DAYS)), DAYS)
    y[pd.to_datetime(drops)] -= 60
    return dqlm.Model(dqlm.Trend() + dqlm.Holidays(code, 0, 0), 0.5).fit(y[:stop], method="filter")


def median(fit, day):
    return fit.forecast(200).to_frame().set_index("time")["value"][day]


@pytest.mark.parametrize("code", ["GB", "gb-England", "GB-wls"])
def test_britain_has_its_late_summer_bank_holiday(code):
    fit = level(code, ["2021-08-30", "2022-08-29"])
    assert median(fit, "2023-08-28") == pytest.approx(40, abs=15)


@pytest.mark.parametrize("code", ["DE-Augsburg", "de-augsburg", "IT-Forli", "BR-Sao Paulo Capital"])
def test_a_subdivision_may_have_small_letters(code):
    assert set(holidays._public(code, 2023)) > set(holidays._public(code[:2], 2023))


def test_a_country_whose_holidays_are_regional_names_its_subdivisions():
    with pytest.warns(dqlm.FitWarning, match="Name a subdivision.*NSW"):
        level("AU", [])


@pytest.mark.parametrize("is_old", [False, True])
def test_a_saved_effect_outlives_a_new_name(tmp_path, monkeypatch, is_old):
    fit = level("US", ["2021-10-11", "2022-10-10"])
    fit.save(tmp_path / "fit")
    if is_old:  # Formats 1 and 2 had no day of each holiday.
        migrate = MIGRATIONS[2]["holidays"]
        monkeypatch.setitem(MIGRATIONS[3], "holidays", lambda examples, **old: migrate(**old))
    expected, public = median(fit, "2023-10-09"), holidays._public

    def renamed(code, year):
        return [(n.replace("Columbus", "Indigenous Peoples'"), d) for n, d in public(code, year)]

    monkeypatch.setattr(holidays, "_public", renamed)
    assert median(dqlm.Fit.load(tmp_path / "fit"), "2023-10-09") == expected < 55


@pytest.mark.parametrize(
    ("extra", "said"),
    [({"warnings": ["store-2 timed out"]}, "store-2 timed out"), ({"isPartial": True}, "partial")],
)
def test_a_warning_from_prometheus_is_passed_on(table, extra, said):
    result = [{"metric": {}, "values": [[1700000000 + 60 * n, "1"] for n in range(5)]}]
    reply = {"status": "success", **extra, "data": {"resultType": "matrix", "result": result}}
    with pytest.warns(dqlm.FitWarning, match=said):
        found = table(json.dumps(reply | {"infos": ["not a counter"]}))
    assert "not a counter" in found.notes[1]
