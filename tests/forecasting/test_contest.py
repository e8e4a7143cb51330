"""The contest keeps the best candidates, alone or beside other series."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dqlm import Model
from dqlm.forecasting.error_quantiles import fit_error_quantiles
from dqlm.kernels.robust_filter import ERROR, SCORE
from dqlm.selection.ensemble import TEMPER
from dqlm.selection.ranking import KEPT
from dqlm.selection.selecting import SCALE, decide, enter
from dqlm.series import as_series
from dqlm.spec.compiler import gather


def entry(steps, centre, seed, X=None):
    rng, months = np.random.default_rng(seed), pd.date_range("2010", periods=steps, freq="MS")
    y = pd.Series(centre + np.sin(np.arange(steps) * np.pi / 6) + rng.normal(size=steps), months)
    y.iloc[steps // 2] = np.nan
    return enter(Model(), gather(Model(), as_series(y, X)))


@pytest.mark.parametrize("centre", [0, 9], ids=["one transform", "four"])
def test_the_leaders_are_the_best_of_a_run_of_every_candidate(centre):
    entered = entry(60, centre, seed=1)
    (contest,), field, start = decide([entered]), entered.field, entered.start
    kind = np.arange(len(field.C0)) * len(start.y) // len(field.C0)
    C = field.C0[:, None] * np.eye(field.layout.size)
    state = {"m": start.m[kind], "C": C, "running": start.running[kind]}
    everyone = replace(contest.ensemble, kind=kind, candidates=field.candidates, **state)
    everyone, record = everyone.run(field.layout.design(entered.inputs.window), start.y, True)
    running = everyone.running + start.jacobian[kind]
    best = np.argsort(running[:, SCORE:] @ TEMPER)[-KEPT:]

    kept = contest.ensemble
    order = np.argsort(kept.weights)
    np.testing.assert_array_equal(kept.kind[order], kind[best])
    np.testing.assert_array_equal(kept.candidates.W[order], field.candidates.W[best])
    for found, expected in (kept.m, everyone.m), (kept.C, everyone.C), (kept.running, running):
        np.testing.assert_allclose(found[order], expected[best], rtol=1e-9, atol=1e-12)
    errors = kept.weights[order] @ record[best, field.lag + 2 :, ERROR]
    np.testing.assert_allclose(kept.shape.gap, fit_error_quantiles(errors, SCALE).gap, atol=1e-9)


def test_series_of_any_length_and_kind_fare_together_as_they_do_alone():
    price = pd.DataFrame({"price": np.random.default_rng(0).normal(size=40)})
    cases = [(80, 9), (3, 9), (30, 0), (40, 9), (200, 0), (9, 0)]
    entries = [entry(*case, seed) for seed, case in enumerate(cases)] + [entry(40, 9, 7, price)]
    assert 1 < len({each.field for each in entries}) < len(entries)
    for entered, together in zip(entries, decide(entries), strict=True):
        alone = decide([entered])[0].ensemble
        for name in "kind", "m", "C", "running":
            np.testing.assert_array_equal(getattr(together.ensemble, name), getattr(alone, name))
        np.testing.assert_array_equal(together.ensemble.shape.gap, alone.shape.gap)
