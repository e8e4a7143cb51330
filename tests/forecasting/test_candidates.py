"""The candidates' filter against dense references, and the selection against their scores."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from dqlm import Model
from dqlm.selection.ensemble import BAND_ENDS
from dqlm.selection.selecting import prepare_trial, score_candidates, select
from dqlm.series import as_series
from dqlm.settings import DEFAULT
from dqlm.spec.compiler import gather


def trial(steps=60, centre=9, seed=1, regressor=False, settings=DEFAULT):
    """A season, a missing value, a spike that only the filter sees, and a level shift."""
    rng, t = np.random.default_rng(seed), np.arange(steps)
    x = rng.normal(size=steps)
    y = centre + np.sin(t * np.pi / 6) + regressor * x + rng.normal(size=steps)
    y += 6 * (t == 20) + 25 * (t >= 45)
    y[steps // 2] = np.nan
    y = pd.Series(y, pd.date_range("2010", periods=steps, freq="MS"))
    inputs = gather(Model(), as_series(y, {"x": x} if regressor else None))
    return prepare_trial(Model(), inputs, settings)


def transition(design, rates):
    G = design.transition(0)
    G[0, 1], G[1, 1], G[3, 3], G[0, 2] = rates[0], rates[1], rates[2], 1.0
    return G


def reference(design, candidates, n, m, C, scale, y, is_last=False):
    """The filter as docs/method.md states it, with dense matrices and SciPy's density."""
    G, W = transition(design, candidates.G[n]), np.diag(candidates.W[n])
    noise, memory, weight = candidates.noise[n]
    long_run, recent, last, count, total, shifts, rows = scale, scale, 0, 0, 0, 0, []
    lagged = np.tile(m, (len(BAND_ENDS) - 1, 1))
    for t, value in enumerate(y):
        F, m, C = design.F[min(t, len(design.F) - 1)], G @ m, G @ C @ G.T + W
        lagged, variance = lagged @ G.T, F @ C @ F + noise
        rows.append([DEFAULT.score_weight * total, variance, long_run, F @ m, *lagged @ F])
        if not np.isnan(value):
            s2, e = weight * recent + (1 - weight) * long_run, value - F @ m
            z = e / np.sqrt(variance * s2)
            size = e / np.sqrt(variance * max(s2, long_run)) if is_last else z
            run = abs(last) if z * last > 0 else 0
            huber = min(max(2, 2.5 * run) / max(abs(size), 1e-300), 1)
            if min(run, abs(size)) > 4:
                m[0], C[0, 0], last = m[0] + huber * e, C[0, 0] + variance, (1 - huber) * size
                lagged[:, 0] += huber * e * (not is_last)
                shifts += 1
            else:
                gain = huber * C @ F / variance
                m, C, last = m + gain * e, C - np.outer(gain, F @ C), size
            if count:
                density = stats.t(1 / (1 / 5 + 1 / count))
                score = density.logpdf(z) - density.logpdf(0) - np.log(variance * s2) / 2
                total += score
                square = s2 * 11 * z**2 / (10 + z**2)
                long_run += (square - long_run) / (count + 1)
                recent += max(1 - memory, 1 / (count + 1)) * (square - recent)
            count += 1
        lagged[(t + 1) % BAND_ENDS[1:] == 0] = m
    return np.array(rows), m, C, DEFAULT.score_weight * total, shifts


def start(each):
    (selected,) = select([each])
    design = selected.selection.layout.design(each.inputs.window)
    return selected.ensemble, design, selected.scaling.scale(each.inputs.continuous)


@pytest.mark.parametrize("regressor", [False, True])
def test_the_ensemble_is_the_mixture_of_dense_filters(regressor):
    first, design, y = start(trial(regressor=regressor, settings=replace(DEFAULT, members=12)))
    after, predicted = first.advance(design, y, DEFAULT)
    runs = [
        reference(
            design, first.candidates, n, first.m[n], first.C[n], first.running[n, 0], y, n == 11
        )
        for n in range(12)
    ]
    record, m, C, scores, shifts = map(np.array, zip(*runs, strict=True))
    assert shifts.any()
    assert_allclose(after.m, m, atol=1e-7)
    assert_allclose(after.C, C, atol=1e-7)
    assert_allclose(after.weights[:-1], special.softmax(scores[:-1]), atol=1e-8)
    assert after.stillness == pytest.approx(special.softmax(scores)[-1], abs=1e-8)
    weights = np.vstack([special.softmax(record[:-1, :, 0], axis=0), np.zeros(len(y))])
    mean = (weights[..., None] * record[..., 3:]).sum(axis=0)
    within = (weights * np.sqrt(record[..., 1] * record[..., 2])).sum(axis=0)
    between = (weights * (record[..., 3] - mean[:, 0]) ** 2).sum(axis=0)
    assert_allclose(predicted.mean, mean, atol=1e-6)
    assert_allclose(predicted.sd, np.sqrt(within**2 + between), rtol=1e-7)
    assert_allclose(predicted.long_run_mean, record[-1, :, 3:], atol=1e-6)


def test_without_its_robust_rules_a_member_is_statsmodels_kalman_filter():
    first, design, y = start(trial())
    after = first.advance(design, y, replace(DEFAULT, huber_limit=1e12, shift_limit=np.inf))[0]
    for n in 0, 7, 31:
        G, W = transition(design, first.candidates.G[n]), np.diag(first.candidates.W[n])
        matrices = {"design": design.F, "transition": G, "selection": np.eye(len(G))}
        noise = first.candidates.noise[n, :1, None]
        peer = KalmanFilter(1, len(G), **matrices, state_cov=W, obs_cov=noise)
        peer.bind(y.copy())
        peer.initialize_known(G @ first.m[n], G @ first.C[n] @ G.T + W)
        filtered = peer.filter()
        assert_allclose(after.m[n], filtered.filtered_state[:, -1], atol=1e-7)
        assert_allclose(after.C[n], filtered.filtered_state_cov[..., -1], atol=1e-7)


def test_the_best_candidates_in_the_users_units_are_kept():
    each = trial(steps=40, settings=replace(DEFAULT, candidates=32, members=10))
    grid, design = each.grid, each.grid.layout.design(each.inputs.window)
    values = each.inputs.continuous[~np.isnan(each.y[0])][1:]
    working, scores = [], []
    for n, kind in enumerate(np.arange(32) // 8):
        m, scale, scaling = each.start[kind, :-1], each.start[kind, -1], each.scalings[kind]
        run = reference(design, grid.candidates, n, m, np.diag(grid.C0[n]), scale, each.y[kind])
        slope = (scaling.scale(values + 1e-6) - scaling.scale(values - 1e-6)) / 2e-6
        working.append(run[3])
        scores.append(run[3] + DEFAULT.score_weight * np.log(slope).sum())
    assert_allclose(score_candidates([each])[0], working, rtol=1e-7)
    best, (selected,) = np.argsort(scores)[::-1][:8], select([each])
    assert_array_equal(selected.ensemble.candidates.W[:-2], grid.candidates.W[best])
    weights = np.bincount(best // 8, special.softmax(np.array(scores)[best]), 4)
    assert_allclose(selected.selection.weights, weights, atol=1e-6)
    assert selected.scaling.transform.power == round(weights @ [1, 0.5, 0.25, 0], 2)


def test_the_trend_ahead_is_that_of_the_state_equation():
    first, design, y = start(trial())
    ensemble = first.advance(design, y, DEFAULT)[0]
    moves, variances = np.zeros((2, 32, 30))
    for n in range(32):
        G, F = transition(design, ensemble.candidates.G[n])[:4, :4], np.array([1, 0, 0, 1])
        m, C = ensemble.m[n, :4], ensemble.C[n, :4, :4]
        for h in range(30):
            m, C = G @ m, G @ C @ G.T + np.diag(ensemble.candidates.W[n, :4])
            moves[n, h], variances[n, h] = m[0] - ensemble.m[n, 0], F @ C @ F
    expected = ensemble.weights @ moves, ensemble.weights @ variances
    assert_allclose(ensemble.trend_ahead(np.arange(1.0, 31)), expected, atol=1e-9)


def test_series_of_any_length_and_kind_fare_together_as_they_do_alone():
    cases = [(80, 9), (3, 9), (30, 0), (40, 9), (200, 0), (9, 0)]
    trials = [trial(*case, seed) for seed, case in enumerate(cases)] + [trial(regressor=True)]
    assert 1 < len({each.grid for each in trials}) < len(trials)
    for each, together in zip(trials, select(trials), strict=True):
        (alone,) = select([each])
        assert together.scaling == alone.scaling
        assert_array_equal(together.ensemble.candidates.noise, alone.ensemble.candidates.noise)
