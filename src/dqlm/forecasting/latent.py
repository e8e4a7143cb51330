"""The forecaster of a stated model that has one law: its filters, and that law's quantiles."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.engines.inference import Inference
from dqlm.engines.latent.filter import LatentFilter
from dqlm.engines.latent.fitting import observations_of
from dqlm.engines.latent.observations import Exact, Linked, Observations
from dqlm.engines.latent.sites import Likelihood
from dqlm.errors import InputError
from dqlm.forecasting.distribution import GaussianErrors, PredictiveDistribution, normal_scores
from dqlm.forecasting.stated import StatedModel
from dqlm.series.regressors import MOST_FUTURE_STEPS, LaggedNames, known_future
from dqlm.spec.blocks import Window
from dqlm.spec.compiler import Compiled
from dqlm.spec.families import family


def _possible_rates(observations: Linked, values: Floats) -> Floats:
    """Counts are rounded later, but nothing would round a rate to a whole count's."""
    support = observations.support
    return support.unsmoothed(values, observations.divisor.T) if support.rate else values


@dataclass(frozen=True)
class LatentModel(StatedModel):
    predictor: LatentFilter  # type: ignore[assignment]
    latest: Linked | None = None
    """With a family, the last step. Its exposure serves for steps that are not given one."""
    censored: str | None = None
    exposure: str | None = None

    @classmethod
    def of(cls, compiled: Compiled, inference: Inference) -> "LatentModel":
        assert inference.latent is not None
        engine, seen = inference.engine, observations_of(compiled)
        last = np.flatnonzero(~np.isnan(seen.y[0]))[-1:]
        return cls(
            compiled.system.layout, compiled.response.scaling, inference.latent, engine.method,
            engine.settings, latest=seen[:, last] if isinstance(seen, Linked) else None,
            censored=compiled.spec.censored, exposure=compiled.spec.exposure,
        )  # fmt: skip

    @property
    def columns(self) -> tuple[str, ...]:
        if self.censored is None:
            return self.layout.columns
        lags = [(name, 0) for name in self.layout.columns]
        return LaggedNames([*lags, (self.censored, MOST_FUTURE_STEPS)])

    def with_exposure(self, window: Window, X: Any) -> Window:
        """The steps ahead, with as much of their exposure as X has. A gap keeps the one before."""
        if self.latest is None or self.exposure is None:
            return window
        given = known_future(X, self.exposure, window.calendar, window.start, window.stop)
        given = replace(window, columns={self.exposure: given}).numbers(self.exposure)
        law, divisor = family(self.latest.family), given / self.latest.per
        n = law.size(divisor, self.latest.per)
        bad = (given < 0) | ((given > 0) & law.refuses(np.ones(len(n)), n))
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"The exposure {self.exposure!r} cannot be {given[row]:g}, as it is at "
                f"{window.calendar.label(window.start + row)}."
            )
        held = pd.Series(divisor).where(given > 0).ffill()
        return replace(window, divisor=np.asarray(held, dtype=np.float64))

    def _observations(self, window: Window, continuous: Floats) -> Observations:
        if (latest := self.latest) is None:
            marks = None if self.censored is None else window.columns[self.censored][None] == 1
            return Exact(self.scaling.scale(continuous)[None], marks)
        divisor = np.full(len(continuous), latest.divisor.item())
        if window.divisor is not None:
            divisor = np.where(window.divisor > 0, window.divisor, divisor)
        y = latest.support.unsmoothed(continuous, divisor) * divisor
        y = np.round(y) if family(latest.family).COUNTS else y
        return replace(latest, y=y[None], divisor=divisor[None])

    def _quantiles(
        self, observations: Observations, moments: Floats, share: Floats | float, z: Floats
    ) -> Floats:
        found = self.predictor.quantiles(observations, moments, z, share)
        if isinstance(observations, Exact):
            return self.scaling.unscale(found)
        return _possible_rates(observations, found)

    def possible(self, window: Window, values: Floats) -> Floats:
        """Values (steps, n) that were blended with this model's, as its family can give them."""
        unseen = self._observations(window, np.full(len(values), np.nan))
        return values if isinstance(unseen, Exact) else _possible_rates(unseen, values)

    def advance(self, window: Window, continuous: Floats) -> tuple["LatentModel", Floats]:
        observations = self._observations(window, continuous)
        predictor, moments, _ = self.predictor.advance(self.layout.design(window), observations)
        model, last = replace(self, predictor=predictor), np.flatnonzero(~np.isnan(continuous))[-1:]
        if isinstance(observations, Linked) and len(last):
            model = replace(model, latest=observations[:, last])
        return model, self._quantiles(observations, moments, 1.0, normal_scores(predictor.taus))

    def widened(self, factor: float) -> "LatentModel":
        return replace(self, predictor=self.predictor.widened(factor))

    def predict(self, window: Window) -> PredictiveDistribution:
        design, predictor = self.layout.design(window), self.predictor
        unseen = self._observations(window, np.full(design.steps, np.nan))
        moments, space = predictor.ahead(design), predictor.spaces(design)[0]
        likelihood = Likelihood(unseen, predictor.law, predictor.values)
        weight, mean, sd = likelihood.effect(moments[0, 1:])
        noise = (weight * (sd**2 + (mean - (weight * mean).sum(axis=0)) ** 2)).sum(axis=0)[0]
        centre = moments[0, 0, 0]
        noise = noise + unseen.sampling_variance(centre, likelihood.own)[0]
        state = moments[1, 0, 0]
        share = np.sqrt(np.minimum((noise + state[0]) / (noise + state), 1))
        return PredictiveDistribution(
            partial(self._quantiles, unseen, moments, share),
            GaussianErrors(space, noise).errors,
            parts=partial(self._parts, design, space.m0[0], centre),
        )
