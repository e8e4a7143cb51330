import re

import numpy as np
import pandas as pd
import pytest
import reproduce
from paper import gamma


@pytest.fixture
def cases(tmp_path):
    """A rate of 60 a year per 100,000, which stays put."""
    months = pd.period_range("2008-01", "2017-12", freq="M")
    counts = np.random.default_rng(1).poisson(500, len(months))
    path = tmp_path / "cases.csv"
    pd.DataFrame({"month": months, "cases": counts, "people": 10**7}).to_csv(path, index=False)
    return path


def test_a_quick_run_makes_every_figure_and_table(tmp_path, cases):
    folder = tmp_path / "new" / "paper"
    options = ["--tuberculosis", str(cases), "--value", "cases", "--population", "people"]
    assert reproduce.main(["--quick", "-o", str(folder), *options]) == 0
    results = (folder / "results.md").read_text(encoding="utf-8")
    figures = re.findall(r"\]\((.*)\)", results)
    assert len(figures) == 14
    assert sorted(figures) == sorted(path.name for path in folder.glob("*.png"))
    assert not re.search(r"\bnan\b", results)
    assert len(pd.read_csv(folder / "gamma-coverage.csv")) == 2 * 2 * 2 * 3 * 3
    target, median = re.search(r"\| 2025 \| (\S+) \| (\S+)", results).groups()
    assert float(target) == pytest.approx(30, rel=0.04)  # Three Poisson errors of a year's count
    assert float(median) == pytest.approx(60, rel=0.1)


def test_a_bad_file_stops_the_run_before_it_starts(tmp_path, cases, capsys):
    pd.read_csv(cases).head(60).to_csv(cases, index=False)
    options = ["--tuberculosis", str(cases), "--value", "cases"]
    assert reproduce.main(["-o", str(tmp_path / "paper"), *options]) == 2
    assert "2015" in capsys.readouterr().err
    assert not (tmp_path / "paper").exists()


def test_the_gamma_regression_knows_its_true_quantiles():
    y, _, truth = gamma.regression_sample(seed=1, steps=4000)
    shares = (y[:, None] < truth).mean(axis=0)
    assert shares == pytest.approx([0.1, 0.5, 0.9], abs=3 * np.sqrt(0.25 / 4000))
