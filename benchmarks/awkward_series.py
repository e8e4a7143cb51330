"""Seeded series in the shapes that lead forecasts astray, each with its known future.

A shape maps a random generator to a `Case`. Sizes, lengths and noise vary with the seed.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import signal

import dqlm

AHEAD = 26


@dataclass
class Case:
    values: np.ndarray
    """The past, and then `AHEAD` steps of the future."""
    freq: str = "W-SAT"
    period: float | None = None
    """The season that a stated model is given."""
    terms: tuple = ()
    X: np.ndarray | None = None

    def __post_init__(self):
        self.steps = len(self.values) - AHEAD
        self.times = pd.date_range("2001-01-01", periods=len(self.values), freq=self.freq)
        self.past = pd.Series(self.values[: self.steps], self.times[: self.steps])
        self.future = self.values[self.steps :]


def between(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def steps(rng, low, high):
    return np.arange(round(between(rng, low, high)) + AHEAD)


def noisy(rng, mean):
    return mean * np.exp(between(rng, 0.01, 0.15) * rng.standard_normal(len(mean)))


def steady(rng, low=30, high=200):
    return noisy(rng, np.full(len(steps(rng, low, high)), between(rng, 20, 5000)))


def reverting(rng, count, correlation):
    shocks = np.sqrt(1 - correlation**2) * rng.standard_normal(count + 200)
    return signal.lfilter([1], [1, -correlation], shocks)[200:]


def short(rng):
    noise = between(rng, 0.1, 1.5) * rng.standard_normal(len(steps(rng, 2, 10)))
    return Case(np.ceil(between(rng, 10, 10_000) * np.exp(noise)))


def spiky(rng):
    y = steady(rng, 15, 150)
    spikes = rng.random(len(y)) < between(rng, 0.02, 0.2)
    return Case(np.round(y * np.where(spikes, rng.lognormal(2, 0.7, len(y)), 1)))


def launched(rng):
    y = steady(rng, 20, 100)
    y[: -AHEAD - rng.integers(4, 13)] = 0
    return Case(np.round(y))


def shifted(rng):
    y = steady(rng)
    y[-AHEAD - rng.integers(4, 16) :] *= between(rng, 2, 20) ** rng.choice([-1, 1])
    return Case(y)


def monthly_peak(rng):
    t = steps(rng, 37, 100)
    peak, size = t % 12 == rng.integers(12), between(rng, 50, 5000)
    return Case(
        np.round(noisy(rng, size * np.where(peak, 1, rng.choice([0, 0.05, 0.25])))), "MS", 12
    )


def weekly_peak(rng):
    t = steps(rng, 160, 270)
    week = pd.date_range("2001-01-01", periods=len(t), freq="W-SAT").isocalendar().week.to_numpy()
    peak = week == week[-AHEAD + rng.integers(AHEAD)]
    return Case(noisy(rng, 100 * np.where(peak, between(rng, 2, 10), 1)), period=52.18)


def epidemic(rng):
    t = steps(rng, 30, 250)
    peaks = 52 * np.arange(7) + rng.uniform(0, 52) + rng.normal(0, 4, 7)
    waves = rng.lognormal(0, 0.7, 7) / np.cosh((t[:, None] - peaks) / between(rng, 2, 6)) ** 2
    mean = between(rng, 30, 5000) * (waves.sum(axis=1) + between(rng, 0.001, 0.03))
    return Case(rng.poisson(noisy(rng, mean)).astype(float))


def gap(rng):
    before, missing, after = rng.integers(300, 900), rng.integers(50, 1500), rng.integers(3)
    count = before + missing + after + AHEAD
    y = 40 * np.exp(between(rng, 0.3, 1.2) * reverting(rng, count, 1 - between(rng, 0.01, 0.2)))
    y[before : before + missing] = np.nan
    return Case(y, "2D")


def running_total(rng):
    t = steps(rng, 40, 150)
    wave = np.exp(-(((t - 0.4 * (len(t) - AHEAD)) / (0.15 * len(t))) ** 2))
    rate = between(rng, 5, 500) * (wave if rng.random() < 0.5 else np.ones(len(t)))
    return Case(rng.poisson(rate).cumsum().astype(float))


def stuck(rng):
    y = steady(rng, 150, 400)
    last = len(y) - AHEAD - rng.integers(10, 30)
    y[40:last] = y[40]
    return Case(y)


def line(rng):
    t = steps(rng, 20, 150)
    return Case(500 + rng.uniform(-2, 9) * t + rng.choice([0, 0.1]) * rng.standard_normal(len(t)))


def promotion(rng):
    y, x = (y := steady(rng)), np.zeros(len(y))
    x[rng.choice(len(y) - AHEAD, rng.integers(1, 4), replace=False)] = x[-AHEAD + 1] = 1
    return Case(y * (1 + between(rng, 0.5, 30) * x), terms=(dqlm.Regression("x"),), X=x)


def declared(rng):
    y, kind = steady(rng), rng.choice([dqlm.Step, dqlm.Shock, dqlm.Pulse])
    at = len(y) - AHEAD - rng.integers(1, 6)
    y[at : at + 1 if kind is dqlm.Pulse else None] += between(rng, 1, 40) * y.mean()
    return Case(y, terms=(kind(Case(y).times[at]),))


SHAPES = (
    short, spiky, launched, shifted, monthly_peak, weekly_peak, epidemic, gap, running_total, stuck,
    line, promotion, declared,
)  # fmt: skip


def case(shape, seed):
    return shape(np.random.default_rng([SHAPES.index(shape), seed]))
