"""The report says what is true of data whose truth is known, and holds in a browser."""

import html
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fitting import quiet_fit

import dqlm
from dqlm.cli import main
from dqlm.reporting import panel
from dqlm.reporting.findings import reliability_section
from dqlm.reporting.series import SeriesReport

MARKUP = "<script>alert(1)</script>\"'$x_$"
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")


class Read(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "srcset", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def made(cases, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    cases.to_csv(folder / "cases.csv", index_label="month")
    arguments = ["report", folder / "cases.csv", "--preset", "end-tb", "--name", MARKUP]
    assert main([*map(str, arguments), "--quantiles", "hub", "-o", str(folder / "a.html")]) == 0
    return folder / "a.html"


def findings(y, model=None, warns=None):
    fit = quiet_fit(model or dqlm.Model(dqlm.Trend(1)), y, warns=warns)
    return SeriesReport(fit, None, None, None).findings()


def test_findings_come_first_and_match_the_data(made, cases):
    text = Read(made).text
    headings = "Findings", "The past", "Forecast", "Calibration", "Warnings", "How this was made"
    places = [text.index(f"\n{heading}\n") for heading in headings]
    assert places == sorted(places)
    opening = text[: places[1]]
    assert f"for December 2022, is {cases.iloc[-1]:,}." in opening
    assert "highest in July and lowest in January" in opening
    assert float(re.search(r"([\d.]+)% lower than the 12", opening)[1]) == pytest.approx(5, abs=1)
    # A fall of 5% a year is 23% by 2020, and 40% by 2025.
    assert f"20% below 2015, was met: the year came to {cases['2020'].sum():,}." in opening
    assert "50% below 2015, is very unlikely to be met" in opening
    assert "--preset end-tb" in text[places[-1] :]


def test_the_file_is_whole_and_names_stay_text(made):
    page = Read(made)
    assert "script" not in page.tags
    assert MARKUP in page.text
    assert len(page.links) > 8
    assert all(link.startswith("data:") for link in page.links)


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not on PATH")
def test_a_browser_shows_it_wide_and_narrow(made, tmp_path):
    # Frames give the page two widths, and let a script outside it take measurements.
    source = html.escape(made.read_text("utf-8"))
    frames = "".join(f'<iframe width="{w}" srcdoc="{source}"></iframe>' for w in (1200, 340))
    script = """onload = () => { document.body.textContent = JSON.stringify(
        [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
            overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
            scripts: page.scripts.length,
            title: page.querySelector("h1").textContent.length,
            pictures: [...page.images].map(image => [image.naturalWidth, image.width]),
        }))) }"""
    probe = tmp_path / "probe.html"
    probe.write_text(f'<meta charset="utf-8"><script>{script}</script>{frames}', "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}/p"]
    dom = subprocess.run([*command, probe.as_uri()], capture_output=True, text=True, timeout=120)
    wide, narrow = json.loads(re.search(r"<body>(.*)</body>", dom.stdout, re.S)[1])
    for page in wide, narrow:
        assert (page["overflow"], page["scripts"]) == (0, 0)
        assert page["title"] == len(f"cases: {MARKUP}")
        assert len(page["pictures"]) == 6
        # Each loaded, and is not shrunk so far that its 9-point labels fall below 9 pixels.
        assert all(0 < natural <= 2.5 * shown for natural, shown in page["pictures"])


def test_noise_has_no_direction_and_a_spike_is_noticed():
    y = 100 + np.random.default_rng(3).normal(size=300)
    assert (
        "not clearly different from the 30 steps before, or from the first"
        in (findings(y)["Direction"])
    )
    assert "on the high side" in findings(np.append(y, 110))["Latest value"]
    assert "about as it should be" in findings(y)["Reliability"]


def test_a_narrow_range_is_not_rounded_away():
    y = 1013 + 0.01 * np.random.default_rng(3).normal(size=300)
    ends = re.search(r"between (\S+) and (\S+) is", findings(y)["What to expect"]).groups()
    low, high = (float(end.replace(",", "")) for end in ends)
    assert high - low == pytest.approx(2 * 1.28 * 0.01, rel=0.3)


def test_a_wrong_model_is_not_called_reliable():
    y = np.arange(300) + np.random.default_rng(3).normal(size=300)
    stiff = dqlm.Model(dqlm.Trend(1), evolution=1e-6, scale=1.0)
    assert "use the ranges with care" in findings(y, stiff, "quantiles are off")["Reliability"]
    assert "too few values" in findings(y[:8], warns="too few")["Reliability"]


@pytest.mark.usefixtures("no_pictures")
def test_the_calibration_table_says_which_way_each_line_is_off():
    shares = {"quantile": [0.1, 0.5, 0.9], "share_below": [0.3, 0.5, 0.7], "observations": 300}
    (table,) = reliability_section(pd.DataFrame(shares)).tables
    assert [row[-1] for row in table.rows] == ["set too high", "as it should be", "set too low"]


@pytest.mark.parametrize("y", [[5.0], [7] * 30, [0, 0, 1, 0, np.nan, 2, np.nan], [-3.5, -1, -2]])
@pytest.mark.usefixtures("no_pictures")
def test_awkward_series_get_a_report(y, tmp_path):
    fit = quiet_fit(dqlm.Model(quantiles=[0.9]), y, warns="too few" if len(y) < 10 else None)
    dqlm.report(fit, tmp_path / "a.html")
    text = Read(tmp_path / "a.html").text
    assert "the middle forecast is" in text
    assert not re.search(r"\b(nan|inf)\b", text)


@pytest.mark.usefixtures("no_pictures")
def test_unknown_regressors_cost_only_the_forecast(tmp_path):
    x = np.random.default_rng(1).normal(size=(2, 50))
    fit = dqlm.Model(dqlm.Trend(1) + dqlm.Regression("rain")).fit(x[0], {"rain": x[1]})
    dqlm.report(fit, tmp_path / "a.html")
    assert re.search("There is no forecast.*rain", Read(tmp_path / "a.html").text)
    with pytest.raises(dqlm.InputError, match="rain"):
        dqlm.report(fit, tmp_path / "a.html", horizon=3)


@pytest.mark.usefixtures("no_pictures")
def test_a_panel_opens_with_an_overview_of_bounded_size(cli, monkeypatch):
    monkeypatch.setattr(panel, "_LISTED", 4)
    noise = np.random.default_rng(1).normal(size=(8, 40))
    series = {f"shop {n}": 10 * (n + 2) + noise[n] for n in range(7)}
    series |= {MARKUP: 500 + 5 * np.arange(40) + noise[7], "broken": ["?!"] * 40}
    rows = [(id, t, y) for id, values in series.items() for t, y in enumerate(values)]
    pd.DataFrame(rows, columns=["id", "t", "y"]).to_csv("shops.csv", index=False)
    outcome = cli("report shops.csv --id id --time t --value y --trend 2 --detail 'shop 1'")
    assert outcome.code == 0, outcome.err
    page = Read("report.html")
    overview = page.text[page.text.index("Overview") : page.text.index("\nForecast\n")]
    assert "covers 8 of 9 series" in overview
    assert f"above the latest value: “{MARKUP}”." in overview
    assert "script" not in page.tags
    assert [n for n in range(7) if f"shop {n}" in page.text] == [1, 4, 5, 6]
    assert "broken" in page.text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("-o a.csv", ".html"),
        ("-o data.html", "also an input"),
        ("--horizon 0", "horizon"),
        ("--detail a", "panels"),
        ("--preset end-tb", "2015"),
    ],
)
def test_bad_options_leave_no_file(cli, options, words):
    dqlm.datasets.nile().to_csv("data.html")
    outcome = cli(f"report data.html {options}")
    assert outcome.code == 2
    assert words in outcome.err
    assert os.listdir() == ["data.html"]
