"""Running the sampler: the paper's results, seeds, thinning, interruption and diagnostics."""

import _thread
import signal
import threading
from functools import partial

import numpy as np
import paper
import pytest
from arviz_stats.base import array_stats
from fitting import quiet_fit, wandering, warned
from numpy.testing import assert_allclose, assert_array_equal

import dqlm
from dqlm import machine
from dqlm.engines import inference, mcmc

Y = wandering(60)[1]
LEARNED = {"evolution": dqlm.HalfCauchy(1), "evolution_df": 4, "scale": dqlm.InverseGamma(1, 1)}
MODEL = dqlm.Model(dqlm.Trend(), [0.2, 0.5, 0.9], **LEARNED)


@pytest.fixture(scope="module")
def nile():
    """The worst cell is about 4 inside its limit, which needs a long run."""
    return {df: paper.fit_nile(df, chains=8, draws=1500, thin=15, seed=1) for df in (2.5, None)}


@pytest.mark.parametrize("df", [2.5, None])
def test_the_papers_table_of_the_nile(nile, df):
    gaps = paper.nile_gaps(nile[df])
    assert gaps.shape == (6, 3)
    assert_allclose(gaps, 0, atol=20)


def test_the_niles_largest_jump_is_in_1899(nile):
    jumps = nile[2.5].jumps().query("quantile == 0.5").set_index("time")
    median = nile[2.5].to_frame().query("quantile == 0.5").set_index("time")["estimate"]
    assert jumps["estimate"].idxmax() == jumps["probability"].idxmax() == 1899
    assert median.diff().abs().idxmax() == 1899


@pytest.mark.parametrize("threads", [2, 3, 16])
def test_a_seed_gives_the_same_draws_on_any_number_of_threads(threads):
    one, many = (quiet_fit(MODEL, Y, method="mcmc", chains=4, threads=n) for n in (1, threads))
    for tau in MODEL.quantiles:
        for of in ("state", "scale", "W", "lambda"):
            assert_array_equal(one.draws(tau, of), many.draws(tau, of))


def test_a_quantiles_draws_do_not_depend_on_the_others():
    alone = quiet_fit(dqlm.Model(dqlm.Trend(), 0.9, **LEARNED), Y, method="mcmc")
    assert_array_equal(alone.draws(0.9), quiet_fit(MODEL, Y, method="mcmc").draws(0.9))


def test_chains_and_seeds_differ():
    first, second, fresh, again = (
        quiet_fit(MODEL, Y, method="mcmc", seed=seed).draws(0.5) for seed in (1, 2, None, None)
    )
    assert (first[0] != first[1]).all()
    assert (first != second).all()
    assert (fresh != again).all()


def test_thinning_and_warm_up_keep_the_right_sweeps():
    every = quiet_fit(MODEL, Y, method="mcmc", warmup=0, draws=400, warns="converged")
    thinned = quiet_fit(MODEL, Y, method="mcmc", warmup=50, draws=50, thin=7, warns="converged")
    for of in ("path", "scale", "W", "lambda"):
        assert_array_equal(thinned.draws(0.2, of), every.draws(0.2, of)[:, 56::7])


def test_ctrl_c_stops_every_thread_long_before_the_end(monkeypatch, request):
    # A shell's background job starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(partial(signal.signal, signal.SIGINT, before))
    calls, sweep = [], mcmc.Chains.sweep
    once, threads = threading.Lock(), set(threading.enumerate())

    def interrupting(chains, rows):
        calls.append(len(rows))
        assert sum(calls) < 1_000_000, "The sampler ran on."
        if len(calls) > 4 and once.acquire(blocking=False):
            _thread.interrupt_main()
        sweep(chains, rows)

    monkeypatch.setattr(mcmc.Chains, "sweep", interrupting)
    with pytest.raises(KeyboardInterrupt):
        quiet_fit(MODEL, Y, method="mcmc", warmup=10**9, threads=2)
    # A thread that was only just starting is not yet the pool's to wait for.
    for thread in set(threading.enumerate()) - threads:
        thread.join(10)
    assert sum(calls) < 100_000
    assert max(calls) <= 500
    assert set(threading.enumerate()) <= threads


def test_a_short_run_warns_and_a_long_one_does_not():
    model = dqlm.Model(dqlm.Trend(), 0.5, evolution=dqlm.HalfCauchy(1), scale=0.5)
    with pytest.warns(dqlm.FitWarning, match="R-hat reaches .* raise thin or draws"):
        short = model.fit(Y, method="mcmc", draws=30, warmup=0, seed=1)
    long = model.fit(Y, method="mcmc", draws=2000, thin=5, seed=1)
    assert short.diagnostics()["rhat"].max() > 1.01
    assert not warned(long, "converged")
    assert long.diagnostics()["parameter"].tolist() == ["path", "W[trend.level]"]
    assert (long.diagnostics()["ess"] > 400).all()


@pytest.mark.parametrize(("chains", "draws"), [(1, 1), (4, 3), (1, 8), (1, 9), (2, 8)])
def test_a_handful_of_draws_gives_a_warning_and_a_summary(chains, draws):
    fit = quiet_fit(MODEL, Y, method="mcmc", chains=chains, draws=draws, warns="converge")
    assert fit.draws(0.5).shape == (chains, draws, len(Y))
    assert "converge" in fit.summary()


def test_too_many_draws_are_refused_before_any_work(monkeypatch):
    monkeypatch.setattr(machine, "memory", lambda: 10**9)
    monkeypatch.setattr(inference, "fit_roughly", lambda *_: pytest.fail("Work began."))
    with pytest.raises(dqlm.InputError, match=r"GB of memory.*raise thin"):
        MODEL.fit(Y, method="mcmc", draws=10**6)


@pytest.mark.parametrize("progress", [True, False, None])
def test_the_progress_bar_shows_on_request_and_on_standard_error(progress, capsys):
    quiet_fit(MODEL, Y, method="mcmc", progress=progress)
    printed = capsys.readouterr()
    assert ("Sampling" in printed.err) == bool(progress)
    assert not printed.out


def test_a_discounted_scale_follows_the_noise():
    sd = np.repeat([1.0, 10.0], 150)
    y = sd * np.random.default_rng(1).standard_normal(300)
    model = dqlm.Model(dqlm.Trend(), 0.5, evolution=0.01, scale=dqlm.DiscountedScale(0.9))
    sigma = quiet_fit(model, y, method="mcmc").draws(0.5, "scale").mean(axis=(0, 1))
    halves = slice(0, 100), slice(200, 300)
    assert_allclose([sigma[h].mean() for h in halves], [abs(y[h]).mean() / 2 for h in halves], 0.2)


@pytest.mark.parametrize("gap", [slice(0, 700), slice(30, 730), slice(60, 760)])
def test_a_discounted_scale_survives_a_long_gap(gap):
    y = np.insert(Y, gap.start, np.full(700, np.nan))
    model = dqlm.Model(dqlm.Trend(), 0.5, evolution=0.02, scale=dqlm.DiscountedScale(0.8))
    fit = quiet_fit(model, y, method="mcmc")
    sigma = fit.draws(0.5, "scale")
    assert np.isfinite(fit.draws(0.5)).all()
    assert np.isfinite(fit.parameters()["estimate"]).all()
    assert 0.2 < np.median(sigma[..., ~np.isnan(y)]) < 0.8


def test_diagnostics_are_arvizs():
    fit = quiet_fit(MODEL, Y, method="mcmc", draws=201, warns="converged")
    found = fit.diagnostics().query("parameter == 'scale' and quantile == 0.2").iloc[0]
    draws = fit.draws(0.2, "scale")[..., 0]
    expected = array_stats.rhat(draws), array_stats.ess(draws)
    assert_allclose([found["rhat"], found["ess"]], expected, rtol=1e-4)
