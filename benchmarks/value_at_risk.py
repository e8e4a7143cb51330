"""One-day value at risk at 1% and 5%, against GARCH(1, 1) with Student-t errors.

    python benchmarks/value_at_risk.py

The daily S&P 500, Nasdaq and WTI oil prices come with the `arch` package, which also fits the
GARCH model. Every model is tuned on the first half of the log returns, and filters the second.

Targets: a mean pinball loss of at most 1.02 of GARCH-t's, and Kupiec p-values above 0.01.
"""

import numpy as np
from accuracy import table
from arch import arch_model
from arch.data import nasdaq, sp500, wti

import dqlm

LEVELS = (0.01, 0.05)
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


def main():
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


if __name__ == "__main__":
    main()
