"""Simulated panels of many kinds, from which the prior learns what series can be like.

A recipe is a latent path, made of trend, seasons and noise; a link to the values; and mishaps, such
as outliers and gaps. A pooled panel's series share one recipe and some of its random draws.
"""

import numpy as np
from scipy import signal, special

FUTURES = 12
BRANCHED, STATIONARY = 0.5, 0.15
"""The shares of the unpooled panels that have many futures, and that are plain noise."""
SOURCES = {"mixed": 0, "news": -1, "textbook": -2}
"""Each kind's number among the examples' sources. Real data have positive ones."""
STEPS = {
    # A pandas frequency: its share of the panels, its periods, its longest history and horizon
    "5min": (0.10, (288, 2016), 4500, 300),
    "30min": (0.05, (48, 336), 4500, 100),
    "h": (0.17, (24, 168), 4500, 200),
    "D": (0.22, (7, 365.25), 3000, 120),
    "7D": (0.16, (52.18,), 700, 52),
    "MS": (0.17, (12,), 500, 24),
    "QS": (0.04, (4,), 160, 12),
    "YS": (0.03, (), 100, 10),
    None: (0.06, (), 4500, 400),
}


class Recipe:
    """Its methods give arrays (rows, steps).

    A row is a series. Given `past`, there is one series, and a row is one of its possible futures.
    """

    def __init__(self, rng, rows, steps, periods, past=0):
        self.rng, self.shape, self.periods, self.past = rng, (rows, steps), periods, past
        self.series = 1 if past else rows
        self.t = np.arange(steps)
        self.shared = rng.choice([0.0, rng.random(), rng.uniform(0.7, 1)])

    def between(self, low, high, size=None):
        return np.exp(self.rng.uniform(np.log(low), np.log(high), size))

    def chance(self, p):
        return self.rng.random() < p

    def mixed(self, draw):
        """Each series' own draw, and one that all share."""
        if self.past:
            past = np.tile(draw((1, self.past)), (self.shape[0], 1))
            return np.hstack([past, draw((self.shape[0], len(self.t) - self.past))])
        share = np.clip(self.shared + self.rng.normal(0, 0.15) * bool(self.shared), 0, 0.98)
        own, common = draw(self.shape), draw((1, self.shape[1]))
        return np.sqrt(1 - share) * own + np.sqrt(share) * common

    def normal(self):
        return self.mixed(self.rng.standard_normal)

    def shocks(self):
        rng, kind = self.rng, self.rng.random()
        if kind < 0.55:
            return self.normal()
        if kind < 0.78:
            df = self.between(2.5, 12)
            return self.mixed(lambda shape: rng.standard_t(df, shape))
        sign, k = rng.choice([1, 1, 1, -1]), self.between(0.3, 6)
        if kind < 0.88:
            return sign * self.mixed(lambda shape: (rng.gamma(k, size=shape) - k) / k**0.5)
        if kind < 0.96:
            return sign * (np.exp(rng.uniform(0.3, 1.2) * self.normal()) - 1)
        return 3.4 * special.ndtr(self.normal()) - 1.7

    def smooth(self, scale, order=1, source=None):
        """A stationary path with about unit variance, that forgets in `scale` steps."""
        x, kept = self.normal() if source is None else source, np.exp(-1 / scale)
        for _ in range(order):
            start = kept * self.rng.standard_normal((self.series, 1)) + 0 * x[:, :1]
            x = signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], x, zi=start)[0]
        return x if order == 1 else x / (x.std() + 1e-9)

    def events(self, rate):
        return self.normal() > special.ndtri(1 - min(rate, 0.5))

    def profile(self, period):
        """A season with an sd of 1, which may drift in shape, in size and in timing."""
        rng, kind, count = self.rng, self.rng.random(), self.series
        phase = self.t / period + rng.random()
        if period > 20 and self.chance(0.4):
            phase = phase + self.between(0.004, 0.05) * self.smooth(period, 2)
        if self.chance(0.04):  # Its length changes.
            phase = phase + rng.normal(0, 0.06) * (self.t - rng.choice(self.t)).clip(0) / period
        grid = np.arange(max(round(period), 2)) / max(round(period), 2)

        def draw(shape):
            if kind < 0.55:
                k = np.arange(1, len(grid) // 2 + 1)[:30, None]
                sizes = rng.normal(size=(shape[0], len(k))) * k.T ** -(0.3 + 4 * kind)
                x = sizes @ np.cos(2 * np.pi * (k * grid + rng.random(k.shape)))
            elif kind < 0.85:
                distances = (grid - rng.random((rng.integers(1, 4), 1)) + 0.5) % 1 - 0.5
                widths = np.maximum(self.between(0.01, 0.25, (len(distances), 1)), 0.5 / len(grid))
                bumps = np.exp(-(np.abs(distances / widths) ** rng.choice([2, 2, 12])))
                x = rng.choice([1, 1, -1]) * self.between(0.3, 1, (shape[0], len(bumps))) @ bumps
            elif kind < 0.9:
                x = np.tile(grid, (shape[0], 1))
            else:
                x = rng.normal(size=(shape[0], len(grid)))
            return (x - x.mean(1, keepdims=True)) / (x.std(1, keepdims=True) + 1e-9)

        def table():
            x = np.sqrt(1 - self.shared) * np.vstack([draw((1,)) for _ in range(count)])
            x += np.sqrt(self.shared) * draw((1,))
            places = np.broadcast_to(phase % 1 * len(grid), self.shape).astype(int) % len(grid)
            return np.take_along_axis(x, places, 1)

        x = table()
        if self.chance(0.5):
            x += self.between(0.1, 0.6) * self.smooth(period * self.between(2, 30)) * table()
        if self.chance(0.5):
            x *= np.exp(self.between(0.05, 0.5) * self.smooth(period * self.between(0.3, 10), 2))
        return x

    def seasons(self):
        total = np.zeros(self.shape)
        if self.periods and self.chance(0.72):
            total += self.between(0.3, 25) * self.profile(self.periods[0])
        if len(self.periods) > 1 and self.chance(0.55):
            short, long = self.periods
            if long == 7 * short:
                weekend = (self.t + self.rng.integers(long)) % long >= 5 * short
                other = self.between(0.2, 1) * (total.std() + 0.5) * self.profile(short)
                total = np.where(weekend, other + self.rng.normal() * total.std(), total)
            else:
                total += self.between(0.3, 8) * self.profile(long)
        if self.chance(0.08):
            period = round(self.between(2, max(self.shape[1] / 6, 3)))
            total += self.between(1, 30) * self.profile(period)
        return total

    def trend(self):
        rng, steps, total = self.rng, self.shape[1], np.zeros(self.shape)
        if self.chance(0.45):
            total += self.between(0.02, 5) * self.shocks().cumsum(axis=1)
        for _ in range(rng.choice([0, 1, 1, 2])):
            scale = self.between(1, max(steps / 3, 2))
            total += self.between(0.3, 12) * self.smooth(
                scale, rng.choice([1, 1, 2]), self.shocks()
            )
        if self.chance(0.22):
            total += self.between(0.01, 1) * self.smooth(self.between(2, 60)).cumsum(axis=1)
        if self.chance(0.3):
            slopes = self.normal()[:, :1] + self.chance(0.6) * (
                self.events(1.5 / steps) * self.normal()
            ).cumsum(axis=1)
            total += self.between(1, 300) / steps * np.broadcast_to(slopes, self.shape).cumsum(1)
        if self.chance(0.06):
            angle, radius = 2 * np.pi / self.between(4, 60), rng.uniform(0.85, 0.99)
            total += signal.lfilter([1], [1, -2 * radius * np.cos(angle), radius**2], self.normal())
        return total

    def spread(self):
        log = np.zeros(self.shape)
        if self.chance(0.4):
            log += self.between(0.15, 0.9) * self.smooth(self.between(3, 200))
        if self.periods and self.chance(0.35):
            log += self.between(0.15, 0.8) * self.profile(self.periods[0]).clip(-3, 3)
        if self.chance(0.12):
            log += self.between(0.4, 1.5) * (self.events(1 / len(self.t)) * self.normal()).cumsum(1)
        return np.exp(log.clip(-6, 6))

    def garch(self):
        shocks, values = self.shocks(), np.empty(self.shape)
        shocks = (shocks - shocks.mean()) / (shocks.std() + 1e-9)
        a, lean, variance = self.between(0.03, 0.2), self.rng.random(), 1.0
        b = 1 - a - self.between(0.004, 0.05)
        for t in self.t:
            values[:, t] = x = np.sqrt(variance) * shocks[:, t]
            variance = 1 - a - b + a * x * x * (1 - lean * np.sign(x)) + b * variance
        return values

    def jumps(self):
        """New levels that last, or that end after a while."""
        sizes = (
            self.between(3, 40) * self.normal() * self.events(self.between(0.5, 6) / len(self.t))
        )
        if self.chance(0.5):
            return sizes.cumsum(axis=1)
        return signal.lfilter(np.ones(round(self.between(2, 60))), [1], sizes)

    def latent(self):
        if self.chance(0.14):  # Noise alone
            return (
                self.garch()
                if self.chance(0.3)
                else self.shocks() * self.spread() ** self.chance(0.5)
            )
        noise = self.shocks() * self.spread()
        noise = noise if self.chance(0.6) else self.smooth(self.between(0.5, 12), 1, noise)
        noise *= 0.01 if self.chance(0.04) else 1.0
        return self.trend() + self.seasons() + noise + (self.jumps() if self.chance(0.2) else 0)

    def epidemic(self):
        year = self.periods[-1] if self.periods else 40
        year = year if year < 400 and self.chance(0.7) else self.between(20, 150)
        cases = self.infections(year) if year > 20 and self.chance(0.6) else self.waves(year)
        return cases * np.exp(self.between(0.02, 0.25) * self.normal())

    def infections(self, year):
        """An SIRS model whose transmission follows the season, and wanders."""
        rng, R0 = self.rng, self.between(1.3, 3)
        generations, waning = self.between(35, 130) / year, self.between(0.4, 2.5) / year
        season = np.cos(2 * np.pi * (self.t / year + rng.random()))
        wander = self.between(0.03, 0.2) * self.smooth(year * self.between(0.04, 0.4))
        R = R0 * np.exp(self.between(0.05, 0.35) * season + wander)
        imported, cases = self.between(3e-6, 3e-4) * generations, np.empty(self.shape)
        susceptible, infectious = min(rng.uniform(0.9, 1.2) / R0, 1), 10 * imported
        for t in self.t:
            growth = np.exp(generations * (R[:, t] * susceptible - 1))
            cases[:, t] = infectious = infectious * growth + imported
            susceptible *= np.exp(-generations * R[:, t] * infectious)
            susceptible += waning * (1 - susceptible)
        return 100 * cases

    def waves(self, year):
        rng = self.rng
        log, varied = np.full(self.shape, -rng.uniform(1.5, 6)), self.between(0.02, 0.25)
        for wave in np.arange(-1, self.shape[1] / year + 1) + rng.random():
            peak = year * (wave + varied * rng.normal() + 0.025 * rng.normal(size=(self.series, 1)))
            rise = year * self.between(0.03, 0.12)
            x = (self.t - peak) / np.where(self.t < peak, rise, rise * rng.uniform(1, 2.2))
            height = rng.normal(0, 0.6) + rng.normal(0, 0.3, peak.shape)
            log = np.logaddexp(log, height + 2 - 2 * np.hypot(1, x / 1.3))
        log += self.between(0.05, 0.5) * self.smooth(self.between(2, 20), rng.choice([1, 2]))
        return np.exp(log)

    def bursts(self):
        """Spikes or floods on a baseline, which may favour a phase, or come in spells."""
        rng, odds = self.rng, special.ndtri(self.between(0.004, 0.25))
        if self.periods and self.chance(0.5):
            odds = odds + self.between(0.3, 1.5) * self.profile(self.periods[0])
        if self.chance(0.5):
            odds = odds + self.between(0.2, 1) * self.smooth(self.between(3, 200))
        hits = self.smooth(self.between(0.2, 8)) < odds
        sizes = hits * np.exp(self.between(0.02, 1.3) * self.normal())
        sizes = signal.lfilter([1], [1, -rng.choice([0, rng.uniform(0.3, 0.95)])], sizes)
        x = self.latent()
        base = np.exp(self.between(0.01, 0.5) * ((x - x.mean()) / (x.std() + 1e-9)).clip(-5, 5))
        if self.chance(0.25):  # Dips from a ceiling, as in a road's speed
            return 100 / (1 + self.between(0.3, 3) * sizes) + 5 * np.log(base)
        return sizes + base * rng.choice([0, self.between(0.001, 0.5)], p=[0.15, 0.85])

    def counts(self, rate):
        rng, levels = self.rng, self.between(0.04, 400) * self.between(0.4, 2.5, (self.series, 1))
        rate = np.minimum(rate / (rate.mean() + 1e-9) * levels, 1e8)
        if self.chance(0.6):
            k = self.between(0.5, 200)
            rate = rate * rng.gamma(k, 1 / k, self.shape)
        y = rng.poisson(rate)
        return y * rng.integers(1, 6, self.shape) if y.mean() < 1 and self.chance(0.3) else y

    def values(self):
        rng, kind = self.rng, self.rng.random()
        # Many weekly series are counts of cases.
        if kind < 0.08 or (self.periods == STEPS["7D"][1] and self.chance(0.35)):
            return self.counts(self.epidemic()) if self.chance(0.6) else self.epidemic()
        if kind < 0.2:
            return self.counts(self.bursts().clip(0)) if self.chance(0.2) else self.bursts()
        x = self.latent()
        x = (x - x[: self.series].mean(axis=1, keepdims=True)) / (x.std() + 1e-9)
        if kind < 0.36:
            return x + rng.normal()
        if kind < 0.5:
            return x - x.min() + self.between(0.3, 50)
        if kind < 0.58:
            return np.maximum(x + rng.uniform(-0.8, 1.5), 0) ** rng.choice([1, 2])
        if kind < 0.63:
            return special.expit(self.between(1, 6) * (x + rng.normal(0, 0.7)))
        rate = np.exp(self.between(0.04, 1.2) * x.clip(-8, 8))
        return rate if kind < 0.82 else self.counts(rate)

    def setting(self):
        """A value that stays as it is or keeps to a schedule, or nearly, but for rare blips."""
        rng = self.rng
        blips = self.events(self.between(0.5, 8) / len(self.t)) * self.chance(0.6)
        y = rng.integers(1, 50) * self.chance(0.7) + blips * rng.choice([1, 1, 2, -1], self.shape)
        if self.chance(0.4):
            return y.clip(0)
        if self.chance(0.3):
            period = round(self.periods[0] if self.periods else self.between(2, 30))
            cycle = self.profile(period)[:, :period]
            y = y + self.between(0.5, 10) * cycle[:, self.t % cycle.shape[1]]
        y = y + self.chance(0.2) * rng.normal() * self.between(1, 50) * self.t / len(self.t)
        noise = self.between(1e-4, 0.1) * self.normal() * self.chance(0.5)
        return y + rng.choice([1, 1, -1]) * self.between(0.5, 50) + noise

    def stationary(self):
        """Noise about a level that never moves."""
        kind = self.rng.random()
        if kind < 0.2:
            return self.rng.poisson(self.between(0.1, 30), self.shape)
        x = self.normal() if self.chance(0.7) else self.shocks()
        if self.past > 200 and kind > 0.4:
            x = self.smooth(self.between(1, self.past / 30), 1, x)
        if self.chance(0.3):
            return np.exp(self.between(0.1, 0.9) * x.clip(-6, 6))
        return x + self.between(1, 30) * self.chance(0.6)

    def textbook(self):
        """A model that never changes, so that a long history can be trusted to the full."""
        rng, kind = self.rng, self.rng.random()
        period = round(self.periods[0]) if self.periods else 1
        has_peaks = 0.18 <= kind < 0.29
        if self.chance(0.4 if has_peaks else 0.12):
            period = round(self.between(2, max(self.shape[1] / 5, 3)))
        cycle, wave = (self.profile(period)[:, :period] for _ in range(2))
        cycle, wave = (each[:, self.t % each.shape[1]] for each in (cycle, wave))
        if kind < 0.14:
            rate = np.exp(self.between(0.1, 2) * cycle.clip(-2, 2) * self.chance(0.4))
            return self.counts(rate) + rng.integers(20) * self.chance(0.2)
        if kind < 0.15:
            return self.setting()
        if kind < 0.18:  # Rain
            return self.events(rng.uniform(0.05, 0.7)) * rng.gamma(
                self.between(0.5, 4), 1, self.shape
            )
        if has_peaks:  # On a floor
            edge = np.quantile(cycle, 1 - self.between(0.004, 0.7))
            peaks = (cycle >= edge) * (cycle - edge + 0.01) / (cycle.max() - edge + 0.01)
            floor = self.between(0.003, 3) * self.chance(0.6)
            sd = self.between(0.005, 0.3) * self.chance(0.85)
            return (floor + peaks) * np.exp(sd * self.normal())
        x = self.normal() if self.chance(0.4) else self.shocks()
        if self.chance(0.18):
            x = x * np.exp(self.between(0.2, 0.9) * wave.clip(-2.5, 2.5))
        if kind < 0.39:
            x = x.cumsum(axis=1)
        elif kind < 0.5:
            x = self.smooth(self.between(1, 200), 1, x)
        elif kind < 0.6:
            x += self.between(0.03, 1) * self.normal().cumsum(axis=1)
        elif kind < 0.7:
            return self.garch() + self.between(0.005, 0.1)
        if self.chance(0.25):
            x += rng.normal() * self.between(0.01, 500) * self.t
        if self.chance(0.4):
            x += self.between(0.5, 200) * cycle
        return x - x.min() * self.chance(0.6) * self.between(1.01, 20)

    def each_series(self, y):
        """Views (steps, futures)."""
        return [y.T] if self.past else y[..., None]

    def with_news(self, y, end):
        """Something has happened shortly before `end`, and may or may not last."""
        rng, y, kind = self.rng, y * 1.0, self.rng.random()
        is_whole, floor = (y % 1 == 0).all(), 0 if y.min() >= 0 else -np.inf
        for row in self.each_series(y):
            # A new spread can begin with ordinary values. It is given five steps to show itself,
            # or the prior would learn to suspect any ordinary last value.
            start = max(end - round(self.between(5 if 0.62 < kind < 0.9 else 1, 60)), 1)
            size = np.abs(np.diff(row, axis=0)).mean() or 1 / self.between(1, 100)
            size *= self.between(1, 300) if self.chance(0.25) else 1
            stop = None if self.chance(0.55) else start + round(self.between(1.5, 30))
            if kind < 0.28:  # A lone wild value, which may not be the first
                steps = [max(end - round(self.between(0.7, 6)), 0), *rng.integers(end, size=2)]
                row[steps[: rng.integers(1, 4)]] += (
                    rng.choice([1, 1, -1]) * self.between(4, 500) * size
                )
            elif kind < 0.55:
                row[start:stop] += rng.choice([1, 1, -1]) * self.between(4, 200) * size
            elif kind < 0.62 and floor == 0:  # An end to sales
                row[start:] = 0.0
            elif kind < 0.76:
                spell = row[start : stop and start + 5 * (stop - start)]
                spell += self.between(2, 200) * size * rng.normal(size=spell.shape)
            elif kind < 0.9:
                row[round(start * rng.random() * self.chance(0.5)) : start] = row[start - 1]
            else:
                row[:start] = max(floor, min(row.min(), 0))
        return np.maximum(y.round() if is_whole else y, floor)

    def with_mishaps(self, y):
        rng, y = self.rng, y * 1.0
        if self.chance(0.12):
            hits = rng.random(self.shape) < self.between(0.002, 0.04)
            wild = y + self.between(2, 100) * y.std() * rng.choice([1, 1, -1], self.shape)
            y = np.where(hits, wild if y.min() < 0 else wild.clip(0).round(), y)
        for row in self.each_series(y):
            start = rng.integers(len(row))
            stretch = slice(start, start + round(self.between(2, len(row) / 2 + 2)))
            if self.chance(0.025):  # A stuck sensor, a launch, or an outage
                row[stretch] = row[start]
            elif self.chance(0.02) and y.min() >= 0:
                row[slice(start) if self.chance(0.6) else stretch] = 0.0
            elif self.chance(0.06):
                row[stretch] = np.nan
        if self.chance(0.06):
            y[rng.random(self.shape) < self.between(0.01, 0.3)] = np.nan
        return y


def stationary(rng, periods, longest):
    """A horizon, and series that are short or are forecast far ahead. Real ones seldom show what
    steady values call for there."""
    length = round(5 * 8 ** rng.random()) if rng.random() < 0.6 else rng.integers(30, longest)
    horizon = round(length ** rng.uniform(0.7, 1.1)) if length > 200 else 6
    count = int(np.clip(3000 // (length + 50), 4, 32))
    recipes = (Recipe(rng, FUTURES, length + horizon, periods, length) for _ in range(count))
    return horizon, np.array([recipe.stationary() for recipe in recipes])


def simulate(rng, is_pooled):
    """A step, the longest horizon to ask of it, values (series, futures, steps), and their kind.

    Unless they are to be pooled, each series has a recipe of its own. Some have many futures after
    one past, which show its true distribution and cannot be learned by heart.
    """
    names = list(STEPS)
    odds = np.array([each[0] for each in STEPS.values()])
    if is_pooled:  # Most panels are of weeks or months.
        odds *= np.where(np.isin(names, ["7D", "MS"]), 3, 1)
    step = names[rng.choice(len(names), p=odds / odds.sum())]
    _, periods, longest, horizon = STEPS[step]
    length = round(
        longest * (rng.random() ** 1.5 if rng.random() < 0.65 else longest ** -rng.random())
    )
    horizon = min(horizon, 4 + length) if rng.random() < 0.92 else min(4 + 2 * length, 2500)
    count = int(np.clip(3000 // (length + 50), 2, 32))
    if not is_pooled and rng.random() < STATIONARY:
        return step, *stationary(rng, periods, longest), "textbook"
    is_textbook, has_news = rng.random(2) < [0.42, 0.2]
    is_setting = has_news and rng.random() < 0.35
    # A tracker meets its news after it was tuned.
    earlier = rng.integers(length // 10) if length > 150 and rng.random() < 0.4 else 0

    def values(rows, past=0):
        recipe = Recipe(rng, rows, length + 2 + horizon, periods, past)
        if is_setting:
            y = recipe.setting()
        else:
            y = recipe.textbook() if is_textbook else recipe.with_mishaps(recipe.values())
        return recipe.with_news(y, length + 2 - earlier) if has_news and (y == y).all() else y

    if is_pooled:
        y = values(count)[:, None]
    elif rng.random() < BRANCHED:
        y = np.array([values(FUTURES, length + 2) for _ in range(count)])
    else:
        y = np.array([values(1) for _ in range(count)])
    kind = "textbook" if is_textbook and not has_news else "mixed"
    return step, horizon, y, "news" if has_news and not earlier else kind
