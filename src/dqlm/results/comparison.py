"""Several fits of one series, side by side."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.results.calibration import settled_steps
from dqlm.results.fit import Fit, results_of
from dqlm.results.fit_results import FitResults
from dqlm.results.frames import long_frame
from dqlm.results.text import table
from dqlm.scores import pinball

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """One-step scores on the steps that every model fitted, less the first few."""

    _names: tuple[str, ...]
    _quantiles: tuple[float, ...]
    _times: pd.Index
    _evidence: Floats  # (quantiles, models)
    _log_score: Floats  # (steps, quantiles, models)
    _pinball: Floats

    def to_frame(self) -> pd.DataFrame:
        """Each model's scores at each quantile.

        `evidence` is the log marginal likelihood of all the data. `log_score` is its part from the
        shared steps, which vague priors hardly touch. Higher is better, but for `pinball` lower.

        Returns:
            The columns `quantile`, `model`, `evidence`, `log_score`, `pinball`.
        """
        scores = {"log_score": self._log_score.sum(axis=0), "pinball": self._pinball.mean(axis=0)}
        keys = {"quantile": self._quantiles, "model": self._names}
        return long_frame(keys, {"evidence": self._evidence, **scores})

    def over_time(self) -> pd.DataFrame:
        """The scores' running totals.

        Returns:
            The columns `time`, `quantile`, `model`, `log_score`, `pinball`.
        """
        return long_frame(
            {"time": self._times, "quantile": self._quantiles, "model": self._names},
            {"log_score": self._log_score.cumsum(axis=0), "pinball": self._pinball.cumsum(axis=0)},
        )

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each model's running pinball loss, averaged over quantiles, less the first's."""
        from dqlm.plots import canvas, diagnostics

        return diagnostics.draw_running_losses(canvas.axes(ax), self.over_time())

    def __repr__(self) -> str:
        return table(self.to_frame())


def _scores(fit: FitResults, quantiles: list[float]) -> tuple[Floats, Floats, Floats]:
    response = fit.response
    columns = [fit.index(tau) for tau in quantiles]
    log_score = np.column_stack([estimate.log_score for estimate in fit.estimates])
    predicted = fit.one_step()[:, columns]
    return (
        fit.calibration()["evidence"].to_numpy()[columns],
        log_score[:, columns] + response.log_slope[:, None],
        pinball(response.observed[:, None], predicted, np.array(quantiles)),
    )


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> Comparison:
    """Compare fits of the same data, at the quantiles that they share.

    Args:
        fits: Two or more, as a list, or as a mapping that names them.
    """
    fits = fits if isinstance(fits, Iterable) else [fits]
    named = fits if isinstance(fits, Mapping) else {f"model {n + 1}": f for n, f in enumerate(fits)}
    if len(named) < 2 or not all(isinstance(fit, Fit) for fit in named.values()):
        raise InputError("compare takes two or more fits, as a list or a mapping from names.")
    every = [results_of(fit) for fit in named.values()]
    first = every[0]
    for name, fit in zip(named, every, strict=True):
        observed = fit.response.observed, first.response.observed
        if not (np.array_equal(*observed, equal_nan=True) and fit.times.equals(first.times)):
            raise InputError(f"{name} was fitted to other data, so its scores are not comparable.")
    quantiles = [tau for tau in first.quantiles if all(tau in fit.quantiles for fit in every)]
    if not quantiles:
        raise InputError("The fits have no quantile in common.")
    steps = np.logical_and.reduce([settled_steps(fit.compiled) for fit in every])
    if not steps.any():
        raise InputError("The fits have no fitted step in common.")
    scores = zip(*(_scores(fit, quantiles) for fit in every), strict=True)
    evidence, log_score, losses = (np.stack(score, axis=-1) for score in scores)
    times = first.times[steps]
    names = tuple(named)
    return Comparison(names, tuple(quantiles), times, evidence, log_score[steps], losses[steps])
