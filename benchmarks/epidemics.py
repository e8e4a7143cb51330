"""The endemic channel, the nowcast and the monitor on real epidemics.

    python benchmarks/epidemics.py [--flusight FILE] [--dengue FILE] [--triangle FILE]

The first file is Parquet with origin, id, time and y: CDC FluSight's weekly admissions, as
published at each origin. The second is InfoDengue's weekly table for Fortaleza. The third has
id, time, reported and count: German COVID-19 admissions by age group.
"""

import argparse
import warnings

import pandas as pd

import dqlm

WEEK = pd.Timedelta(weeks=1)
PROVISIONAL = 4
LEVELS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)


def winter(times):
    return times.dt.year - (times.dt.month < 8)


def releases(rows):
    """One state's series as it stood at each origin."""
    return {origin: own.set_index("time").y.sort_index() for origin, own in rows.groupby("origin")}


def first_onset(published, year, peak):
    """The first origin before the peak at which the channel shows an onset in autumn or later."""
    for origin, y in published.items():
        if pd.Timestamp(year, 8, 1) < origin < peak:
            onset = dqlm.channel(y).onset
            if onset is not None and onset >= pd.Timestamp(year, 9, 1):
                return origin, onset
    return pd.NaT, pd.NaT


def onsets(states):
    print("| Winter | States | Onset shown before the peak | Median weeks before | Missed |")
    print("|---" * 5 + "|")
    for year in 2024, 2025:
        leads = {}
        for id, published in states.items():
            peak = published[max(published)][f"{year}-08" : f"{year + 1}-07"].idxmax()
            leads[id] = (peak - first_onset(published, year, peak)[0]) / WEEK
        leads = pd.Series(leads)
        missed = " ".join(leads.index[leads.isna()])
        cells = f"{leads.notna().mean():.0%} | {leads.median():g} | {missed}"
        print(f"| {year}/{year % 100 + 1} | {len(leads)} | {cells} |", flush=True)


def nowcasts(table):
    """The newest week of each release, against the last release."""
    origins = sorted(table.origin.unique())
    final = table[table.origin == origins[-1]].set_index(["id", "time"]).y.rename("final")
    recent, frames = table[table.origin - table.time < 60 * WEEK], []
    for origin in origins[1:-PROVISIONAL]:
        options = {"as_of": origin, "max_delay": PROVISIONAL, "quantiles": LEVELS}
        now = dqlm.nowcast(recent, "time", "origin", "y", "id", snapshots=True, **options)
        frames.append(now.to_frame(last=1))
    rows = pd.concat(frames).join(final, on=["id", "time"]).dropna()
    rows["loss"] = 2 * dqlm.scores.pinball(rows.final, rows.value, rows["quantile"])
    print("\n| Winter | Reports | First report's error | Median's | Quantile loss | 80% covers |")
    print("|---" * 6 + "|")
    for label, own in [*rows.groupby(winter(rows.time)), ("All", rows)]:
        low, middle, high = (own[own["quantile"] == q].reset_index() for q in (0.1, 0.5, 0.9))
        errors = [(middle[name] - middle.final).abs().mean() for name in ("reported", "value")]
        cells = " | ".join(f"{x:.2f}" for x in (*errors, own.loss.mean()))
        inside = middle.final.between(low.value, high.value).mean()
        print(f"| {label} | {len(middle):,} | {cells} | {inside:.0%} |", flush=True)


def triangle(path):
    print("\n| Stratum | Loss | That of the reports | 95% covers |\n|---|---|---|---|")
    now = dqlm.nowcast(path, "time", "reported", "count", "id", max_delay=40, as_of="2022-06-25")
    for row in now.backtest(260).scores("id").itertuples():
        print(f"| {row.id} | {row.loss:.2f} | {row.report_loss:.2f} | {row.coverage:.1%} |")


def national(y):
    peak = y["2024-08":"2025-07"].idxmax()
    print(f"\nThe US series, fitted to July 2024. It peaks on {peak:%Y-%m-%d}.\n")
    print("| Rule | Weeks with an alert open, from November to the peak | Other alerts |")
    print("|---" * 3 + "|")
    for rule in {"budget": 100}, {"budget": 500}, {"above_quantile": 0.95}:
        alerts = dqlm.monitor(y, train="2024-07", **rule)
        steps = alerts.steps().set_index("time")["2024-11":peak]
        weeks = steps.index[steps.alert | steps.usual_alert].strftime("%m-%d")
        other = alerts.to_frame().time[lambda times: ~times.between("2024-11", peak)]
        print(f"| {rule} | {' '.join(weeks)} | {' '.join(other.dt.strftime('%Y-%m-%d'))} |")


def dengue(path):
    y = dqlm.read(path, time="SE", value="casos").single().to_pandas()
    alerts = dqlm.monitor(y, train="2018", budget=100).to_frame()
    print("\n| Season | Peak week | Peak | Onset | Intensity | Top threshold | Monitor's alerts |")
    print("|---" * 7 + "|")
    for row in dqlm.channel(y, season=2024).seasons().itertuples():
        highest = dqlm.channel(y, season=int(row.season[:4])).to_frame().threshold.max()
        onset = "" if pd.isna(row.onset) else f"{row.onset:%m-%d}"
        own = alerts.time[alerts.time.dt.year == row.peak_time.year].dt.strftime("%m-%d")
        cells = f"{row.peak_time:%m-%d} | {row.peak:,.0f} | {onset} | {row.intensity}"
        print(f"| {row.season} | {cells} | {highest:,.0f} | {', '.join(own)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flusight")
    parser.add_argument("--dengue")
    parser.add_argument("--triangle")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dqlm.FitWarning)
    if arguments.flusight:
        table = pd.read_parquet(arguments.flusight)
        states = {id: releases(rows) for id, rows in table.groupby("id")}
        whole = states.pop("US")
        onsets(states)
        nowcasts(table[table.id != "US"])
        national(whole[max(whole)])
    if arguments.dengue:
        dengue(arguments.dengue)
    if arguments.triangle:
        triangle(arguments.triangle)


if __name__ == "__main__":
    main()
