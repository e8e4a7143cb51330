"""Value at risk over one day and over ten, against GARCH(1, 1).

    python benchmarks/value_at_risk.py [--only one-day|ten-day] [--stride N]

The daily S&P 500, Nasdaq and WTI oil prices come with the `arch` package, which also fits the
GARCH model. Every model is tuned on the first half of the log returns, and filters the second.

One day ahead the peer has Student-t errors. Over ten days it has filtered historical simulation:
10,000 paths of the fitted recursion, driven by its own past standardised residuals.

Targets: a mean pinball loss of at most 1.02 of the peer's over one day, with Kupiec p-values above
0.01, and of at most 1.03 over ten days.
"""

import argparse
from dataclasses import replace

import numpy as np
from accuracy import table
from arch import arch_model
from arch.data import nasdaq, sp500, wti

import dqlm

LEVELS = (0.01, 0.05)
DAYS, TEN_DAY_LEVELS = 10, (0.01, 0.025, 0.05)
MODELS = {
    "Automatic": dqlm.Model(quantiles=LEVELS),
    "Trend()": dqlm.Model(dqlm.Trend(), LEVELS),
}


def returns():
    prices = {
        "S&P 500": sp500.load()["Adj Close"],
        "Nasdaq": nasdaq.load()["Adj Close"],
        "Oil": wti.load()["DCOILWTICO"],
    }
    return {name: 100 * np.diff(np.log(p.dropna().to_numpy())) for name, p in prices.items()}


def garch(y, half):
    model = arch_model(y, dist="t")
    fit = model.fit(last_obs=half, disp="off")
    ahead = fit.forecast(start=half - 1, reindex=False)
    z = model.distribution.ppf(np.array(LEVELS), [fit.params["nu"]])
    return (ahead.mean.to_numpy() + np.sqrt(ahead.variance.to_numpy()) * z)[:-1]


def forecasts(y, half):
    frame = dqlm.backtest(MODELS, y, start=half - 1, refit=0).to_frame()
    values = frame.groupby("model")["value"]
    names = [*MODELS, "rolling quantile"]
    found = {name: values.get_group(name).to_numpy().reshape(-1, len(LEVELS)) for name in names}
    return found | {"GARCH-t": garch(y, half)}


def one_day():
    rows, results = [], {}
    for series, y in returns().items():
        half = len(y) // 2
        observed, found = y[half:], forecasts(y, half)
        for n, tau in enumerate(LEVELS):
            reference = dqlm.scores.pinball(observed, found["GARCH-t"][:, n], tau).mean()
            for name, values in found.items():
                ratio = dqlm.scores.pinball(observed, values[:, n], tau).mean() / reference
                breaches = observed < values[:, n]
                kupiec = dqlm.scores.kupiec(breaches, tau).pvalue
                serial = dqlm.scores.christoffersen(breaches, tau).independence.pvalue
                figures = f"{ratio:.3f}", f"{breaches.mean():.2%}", f"{kupiec:.3f}", f"{serial:.3f}"
                rows.append([series, f"{tau:.0%}", name, *figures])
                results.setdefault(name, []).append((ratio, kupiec))
    header = ["Series", "Level", "Model", "Loss", "Breaches", "Kupiec p", "Independence p"]
    table("Pinball loss relative to GARCH-t", header, rows)
    overall = [
        [name, f"{ratio.mean():.3f}", f"{ratio.max():.3f}", f"{(p > 0.01).sum()} of {len(p)}"]
        for name, (ratio, p) in ((name, np.transpose(each)) for name, each in results.items())
    ]
    table("Over the series and levels", ["Model", "Mean loss", "Worst", "Pass Kupiec"], overall)


def filtered_simulation(y, origins):
    """The ten-day total's quantiles and shortfalls, (2, origins, levels)."""
    fit = arch_model(y, dist="t").fit(last_obs=origins[0] + 1, disp="off")
    mean, omega, alpha, beta = fit.params.iloc[:4]
    variances = fit.forecast(start=0, reindex=False).variance.to_numpy()[:, 0]
    residuals, rng, found = (y[1:] - mean) / np.sqrt(variances[:-1]), np.random.default_rng(0), []
    for origin in origins:
        variance, total = variances[origin], DAYS * mean
        for z in rng.choice(residuals[:origin], (DAYS, 10_000)):
            total = total + np.sqrt(variance) * z
            variance = omega + (alpha * z**2 + beta) * variance
        edges = np.quantile(total, TEN_DAY_LEVELS)
        found.append([edges, [total[total <= edge].mean() for edge in edges]])
    return np.swapaxes(found, 0, 1)


def ten_days(stride):
    rows, levels = [], np.array(TEN_DAY_LEVELS)
    models = {name: replace(model, quantiles=levels) for name, model in MODELS.items()}
    options = {"horizon": DAYS, "refit": 0, "total": True, "shortfall": True, "baselines": False}
    for series, y in returns().items():
        result = dqlm.backtest(models, y, start=len(y) // 2 - 1, stride=stride, **options)
        frame = result.to_frame().query(f"horizon == {DAYS}")
        found = {
            name: own[["value", "shortfall"]].to_numpy().T.reshape(2, -1, len(levels))
            for name, own in frame.groupby("model")
        }
        found["GARCH-FHS"] = filtered_simulation(y, result.origins.to_numpy())
        observed = frame["observed"].to_numpy().reshape(len(models), -1, len(levels))[0]
        reference = dqlm.scores.pinball(observed, found["GARCH-FHS"][0], levels).mean(axis=0)
        for name, (values, shortfalls) in found.items():
            ratios = dqlm.scores.pinball(observed, values, levels).mean(axis=0) / reference
            passed = observed < values
            beyond = (observed * passed).sum(axis=0) / (shortfalls * passed).sum(axis=0)
            figures = (ratios, ".3f"), (passed.mean(axis=0), ".1%"), (beyond, ".2f")
            rows.append([series, name, *(" ".join(format(x, f) for x in xs) for xs, f in figures)])
    header = ["Series", "Model", "Loss", "Breaches", "Their mean over the shortfall"]
    table("Ten days at 1%, 2.5% and 5%, against GARCH-FHS", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=["one-day", "ten-day"])
    parser.add_argument("--stride", type=int, default=1, help="days between ten-day origins")
    options = parser.parse_args()
    if options.only != "ten-day":
        one_day()
    if options.only != "one-day":
        ten_days(options.stride)


if __name__ == "__main__":
    main()
