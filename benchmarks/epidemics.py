"""The endemic channel, the nowcast and the monitor on real epidemics.

    python benchmarks/epidemics.py [--flusight FILE] [--dengue FILE]

The first file is Parquet with origin, id, time and y: CDC FluSight's weekly admissions, as
published at each origin. The second is InfoDengue's weekly table for Fortaleza.
"""

import argparse
import warnings

import pandas as pd

import dqlm

WEEK = pd.Timedelta(weeks=1)
PROVISIONAL = 4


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


def nowcasts(states):
    rows, level = [], dqlm.Model(dqlm.Trend(), quantiles=0.5)
    for published in states.values():
        (first, *later), final = published, published[max(published)]
        tracker = dqlm.Tracker.from_fit(level.fit(published[first]), provisional=PROVISIONAL)
        for origin in later[:-PROVISIONAL]:
            rows += [
                (row.time, row.observed, row.nowcast, row.lower, row.upper, final[row.time])
                for row in tracker.update(published[origin]).tail(1).itertuples()
            ]
    table = pd.DataFrame(
        rows, columns=["time", "report", "nowcast", "lower", "upper", "final"]
    ).dropna(subset=["report", "final"])
    print("\n| Winter | Reports | Mean error: first report | Nowcast | 80% band covers |")
    print("|---" * 5 + "|")
    for label, own in [*table.groupby(winter(table.time)), ("All", table)]:
        errors = " | ".join(
            f"{(own[n] - own.final).abs().mean():.2f}" for n in ("report", "nowcast")
        )
        banded = own.dropna()
        inside = banded.final.between(banded.lower, banded.upper).mean()
        print(f"| {label} | {len(own):,} | {errors} | {inside:.0%} |", flush=True)


def national(y):
    peak = y["2024-08":"2025-07"].idxmax()
    print(f"\nThe US series, fitted to July 2024. It peaks on {peak:%Y-%m-%d}.\n")
    print("| Rule | Weeks with an alert open, from November to the peak | Other alerts |")
    print("|---" * 3 + "|")
    for rule in {"budget": 100}, {"budget": 500}, {}:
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
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dqlm.FitWarning)
    if arguments.flusight:
        table = pd.read_parquet(arguments.flusight)
        states = {id: releases(rows) for id, rows in table.groupby("id")}
        whole = states.pop("US")
        onsets(states)
        nowcasts(states)
        national(whole[max(whole)])
    if arguments.dengue:
        dengue(arguments.dengue)


if __name__ == "__main__":
    main()
