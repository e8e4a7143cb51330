"""A series that is forecast for other times than the rest of its panel says so."""

import pytest
from fitting import expecting
from pandas.testing import assert_frame_equal
from panels import rows_of, sales, series_of

import dqlm
from dqlm.cli import main

LEVEL = dqlm.Model(dqlm.Trend())
RAGGED = sales([14, 24, 24, 25, 24, 5])
KINDS = ["warning", "ok", "ok", "warning", "ok", "warning"]
EARLY = "It ends at 2016-02-01, not at the panel's usual 2016-12-01, so its forecast is for other"


@pytest.mark.parametrize("options", [{}, {"format": "hub"}, {"paths": 3}, {"above": 1}])
def test_series_off_the_commonest_origin_are_warned_of(options):
    with pytest.warns(dqlm.FitWarning, match="3 ok, 3 with warnings"):
        status = dqlm.Panel(RAGGED).forecast(LEVEL, 2, **options).status()
    early, *_, late, _, short = status["reason"]
    assert list(status["status"]) == KINDS
    assert early.startswith(EARLY)
    assert "--gaps zero" in early
    assert late.startswith("It ends at 2017-01-01")
    assert late.endswith("other times.")
    assert "too few" in short
    assert "It ends at 2015-05-01" in short


def test_a_failure_in_the_chunk_does_not_shift_the_blame(monkeypatch):
    monkeypatch.setattr("dqlm.panel.runner._CHUNKS_A_WORKER", 1)
    data = sales([24, 24, 14, 24]).astype({"y": str})
    data.loc[0, "y"] = "lost"
    with expecting("1 with warnings, 1 failed"):
        status = dqlm.Panel(data, threads=1).forecast(LEVEL, 2).status()
    assert list(status["status"]) == ["failed", "ok", "warning", "ok"]


@pytest.mark.parametrize("format", ["long", "hub"])
@pytest.mark.parametrize("output", [None, "out"])
def test_the_usual_origin_is_that_of_all_partitions(tmp_path, format, output):
    RAGGED.to_parquet(tmp_path / "in", partition_cols=["unique_id"], index=False)
    with expecting("3 ok, 3 with warnings"):
        result = dqlm.Panel(tmp_path / "in").forecast(
            LEVEL, 2, format=format, output=output and tmp_path / output
        )
    assert list(result.status()["status"]) == KINDS
    assert result.status()["reason"][0].startswith(EARLY)


@pytest.mark.parametrize(
    ("lengths", "kinds"),
    [([20, 30, 40], ["ok"] * 3), ([20, 100, 100], ["warning", "ok", "ok"])],
)
def test_step_numbers_are_a_shared_clock_only_if_most_end_together(lengths, kinds):
    data = sales(lengths)
    data["ds"] = data.groupby("unique_id").cumcount()
    with expecting("It ends at 19" if "warning" in kinds else None):
        assert list(dqlm.Panel(data).forecast(LEVEL, 1).status()["status"]) == kinds


@pytest.mark.parametrize("in_parts", [False, True])
def test_a_table_with_no_rows_for_zeros_is_forecast_as_if_it_had_them(tmp_path, in_parts):
    data = sales([24, 24])
    data.loc[15:23, "y"] = 0
    sold = data[data["y"] > 0]
    sold.to_parquet(tmp_path, partition_cols=["unique_id"], index=False)
    result = dqlm.Panel(tmp_path if in_parts else sold, gaps="zero").forecast(LEVEL, 2)
    alone = LEVEL.fit(series_of(data, "001")).forecast(2).to_frame()
    assert list(result.status()["status"]) == ["ok", "ok"]
    assert_frame_equal(rows_of(result.to_frame(), "001"), alone)


@pytest.mark.parametrize("command", ["forecast --horizon 1 -o out.csv", "report --detail 002"])
@pytest.mark.usefixtures("no_pictures")
def test_the_commands_say_it(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sales([14, 24]).to_csv("sales.csv", index=False)
    assert main([*command.split(), "sales.csv", "--trend", "1"]) == 0
    assert f"warning: 001: {EARLY}" in capsys.readouterr().err


@pytest.mark.usefixtures("no_pictures")
def test_a_series_that_stopped_makes_no_headline_in_the_report(tmp_path):
    sales([24, 24, 14]).to_csv(file := tmp_path / "sales.csv", index=False)
    page = tmp_path / "page.html"
    assert main(["report", str(file), "--trend", "1", "--detail", "001", "-o", str(page)]) == 0
    text = page.read_text(encoding="utf-8")
    assert "leave out the 1 that stopped early" in text
    assert "the largest are “002”" in text
    assert "“003”" not in text
