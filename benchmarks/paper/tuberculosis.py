"""Section 4.3: monthly tuberculosis cases to 2015, and the End TB targets."""

from dataclasses import replace
from typing import Any, NamedTuple

import dqlm
from paper import QUANTILES, VAGUE
from paper.comparison import DISCOUNT
from paper.study import BLUE, GREEN, INK, RED, draw_band, legend_below

BASE = 2015


class Cases(NamedTuple):
    series: Any
    rates: dict
    """The arguments of a `Model` that turn cases into rates, if the population is known."""
    latest: dqlm.Targets
    """From every year in the file."""


def read(path, value, population):
    series = dqlm.read(path, value=value, regressors=population or ()).single()
    rates = {"exposure": population, "per": 100_000} if population else {}
    dqlm.targets(series, model=dqlm.Model(**rates), until=BASE)  # Enough years before the base?
    return Cases(series, rates, dqlm.targets(series, model=dqlm.Model(**rates)))


def run(study, cases):
    study.write("## Tuberculosis (section 4.3)\n")
    # The paper states no priors here. Its N(0, 1e5) would not be vague for counts in thousands.
    model = dqlm.Model(
        dqlm.Trend(2), QUANTILES, evolution=DISCOUNT, scale=VAGUE["scale"], **cases.rates
    )
    _, stop = cases.series.calendar.span(BASE, BASE)
    monthly(study, study.sample(model, cases.series.head(stop)))
    median, sampling = replace(model, quantiles=0.5), study.sampling()
    outlooks = {
        "Paper's model": dqlm.targets(
            cases.series, model=median, until=BASE, method="mcmc", **sampling
        ),
        "dqlm's defaults": dqlm.targets(cases.series, model=dqlm.Model(**cases.rates), until=BASE),
    }
    unit = "cases per 100,000" if cases.rates else "cases"
    observed = cases.latest.projection().groupby("time")["observed"].first().dropna()
    tabulate_targets(study, outlooks, observed, unit)
    draw_targets(study, outlooks, observed, unit)


def monthly(study, fit):
    with study.figure("tuberculosis-monthly", (9, 7), 2, 1) as (above, below):
        fit.plot(ax=above)
        fit.plot("range", ax=below)
    ranges = fit.interquantile(0.1, 0.9)
    rows = [
        [str(row.time)[:7], f"{row.estimate:.4g} ({row.lower:.4g} to {row.upper:.4g})"]
        for row in ranges.iloc[[0, len(ranges) // 2, -1]].itertuples()
    ]
    study.table("The range from the 0.1 to the 0.9 quantile", ["Month", "Mean (95% band)"], rows)
    study.doubts("Monthly", fit)


def tabulate_targets(study, outlooks, observed, unit):
    frames = [outlook.to_frame() for outlook in outlooks.values()]
    rows = []
    for targets in zip(*(frame.itertuples() for frame in frames), strict=True):
        year, target = targets[0].year, targets[0].target
        paths = [f"{t.estimate:,.1f} ({t.lower:,.1f} to {t.upper:,.1f})" for t in targets]
        seen = f"{observed[year]:,.1f}" if year in observed else ""
        rows.append([str(year), f"{target:,.1f}", *paths, seen])
    title = f"The yearly median projected from {BASE} (95% band), in {unit}"
    study.table(title, ["Year", "Target", *outlooks, "Observed"], rows)
    for name, outlook in outlooks.items():
        study.doubts(name, outlook.fit)


def draw_targets(study, outlooks, observed, unit):
    with study.figure("tuberculosis-targets", (9, 4.5)) as ax:
        for (name, outlook), colour in zip(outlooks.items(), (BLUE, GREEN), strict=True):
            median = outlook.projection().query("quantile == 0.5")
            draw_band(ax, median["time"], median, colour, name)
        goals = outlook.to_frame()
        ax.plot(observed.loc[:BASE], "o", color=INK, markersize=4, label="observed")
        if len(later := observed.loc[BASE + 1 :]):
            ax.plot(later, "o", color=INK, markersize=4, fillstyle="none", label="observed later")
        ax.plot(goals["year"], goals["target"], "x", color=RED, markersize=8, label="target")
        ax.set(title=f"The yearly median projected from {BASE}, with its 95% band", ylabel=unit)
        ax.set_ylim(0, min(ax.get_ylim()[1], 2 * observed.max()))
        ax.locator_params(axis="x", integer=True)
        legend_below(ax)
