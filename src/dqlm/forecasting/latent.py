"""The forecaster of a stated model that has one law: its filters, and that law's quantiles."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Floats
from dqlm.engines.inference import Inference
from dqlm.engines.latent.filter import LatentFilter
from dqlm.engines.latent.fitting import observations_of
from dqlm.engines.latent.observations import Exact, Linked, Observations
from dqlm.engines.latent.sites import Likelihood
from dqlm.errors import InputError
from dqlm.forecasting.distribution import GaussianErrors, PredictiveDistribution, normal_scores
from dqlm.forecasting.stated import Errors, StatedModel, one_step_centre
from dqlm.series.regressors import MOST_FUTURE_STEPS, LaggedNames, known_future
from dqlm.spec.blocks import Window
from dqlm.spec.compiler import Compiled
from dqlm.spec.families import family
from dqlm.spec.past_columns import marks


def _possible_rates(observations: Linked, values: Floats) -> Floats:
    """Counts are rounded later, but nothing would round a rate to a whole count's."""
    support = observations.support
    return support.unsmoothed(values, observations.divisor.T) if support.rate else values


def _sampling_variance(observations: Observations, centre: Floats, own: list[Floats]) -> Floats:
    """The geometric mean of those at each value and at the centre. An error over its root is near
    the deviance residual, even at a count of zero."""
    at_value = observations.rough(own)[1]
    return np.asarray(np.sqrt(at_value * observations.sampling_variance(centre, own))[0])


def _unless_censored(y: Floats, centre: Floats, censored: Bools) -> Floats:
    """A lower bound can show that the level has risen, but not that it has fallen."""
    return np.where(censored & (y < centre), np.nan, y)


def _effect_variance(likelihood: Likelihood, moves: Floats) -> Floats:
    weight, mean, sd = likelihood.effect(moves)
    return np.asarray((weight * (sd**2 + (mean - (weight * mean).sum(axis=0)) ** 2)).sum(axis=0)[0])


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
        engine = inference.engine
        seen = observations_of(compiled)
        last = np.flatnonzero(~np.isnan(seen.y[0]))[-1:]
        model = cls(
            compiled.system.layout, compiled.response.scaling, inference.latent, engine.method,
            engine.settings, latest=seen[:, last] if isinstance(seen, Linked) else None,
            censored=compiled.spec.censored, exposure=compiled.spec.exposure,
            level=compiled.system.calibrated_level,
        )  # fmt: skip
        if model.level is None or (centre := one_step_centre(inference)) is None:
            return model
        y = compiled.response.values
        if isinstance(seen, Linked):
            centre = model.scaling.scale(centre)
        elif name := model.censored:
            y = _unless_censored(y, centre, marks(compiled.series.column(name), name) != 0)
        variance = _sampling_variance(seen, centre, model._likelihood(seen).own)
        return model.watching(compiled.system.design.F[-1], y, centre, variance)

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
        law = family(self.latest.family)
        divisor = given / self.latest.per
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
            censored = None if self.censored is None else window.columns[self.censored][None] == 1
            return Exact(self.scaling.scale(continuous)[None], censored)
        divisor = np.full(len(continuous), latest.divisor.item())
        if window.divisor is not None:
            divisor = np.where(window.divisor > 0, window.divisor, divisor)
        y = latest.support.unsmoothed(continuous, divisor) * divisor
        y = np.round(y) if family(latest.family).COUNTS else y
        return replace(latest, y=y[None], divisor=divisor[None])

    def _likelihood(self, observations: Observations) -> Likelihood:
        return Likelihood(observations, self.predictor.law, self.predictor.values)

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

    def _filtered(self, window: Window, continuous: Floats) -> tuple[Self, Floats, Errors]:
        observations = self._observations(window, continuous)
        predictor, moments, _ = self.predictor.advance(self.layout.design(window), observations)
        model = replace(self, predictor=predictor)
        last = np.flatnonzero(~np.isnan(continuous))[-1:]
        if isinstance(observations, Linked) and len(last):
            model = replace(model, latest=observations[:, last])
        one_step = self._quantiles(observations, moments, 1.0, normal_scores(predictor.taus))
        return model, one_step, self._errors(observations, moments)

    def _errors(self, observations: Observations, moments: Floats) -> Errors:
        likelihood = self._likelihood(observations)
        centre, state = moments[:, 0, 0]
        y, doubt = observations.rough(likelihood.own)
        y = y[0]
        noise = _effect_variance(likelihood, moments[0, 1:])
        if isinstance(observations, Exact) and observations.censored is not None:
            y = _unless_censored(y, centre, observations.censored[0])
        sd = np.sqrt(state + noise + _sampling_variance(observations, centre, likelihood.own))
        return Errors(y, (y - centre) / sd, np.broadcast_to(noise + doubt.ravel(), len(y)))

    def widened(self, factor: float) -> "LatentModel":
        return replace(self, predictor=self.predictor.widened(factor))

    def predict(self, window: Window) -> PredictiveDistribution:
        design = self.layout.design(window)
        predictor = self.predictor
        unseen = self._observations(window, np.full(design.steps, np.nan))
        moments = predictor.ahead(design)
        space = predictor.spaces(design)[0]
        likelihood = self._likelihood(unseen)
        noise = _effect_variance(likelihood, moments[0, 1:])
        centre = moments[0, 0, 0]
        noise = noise + unseen.sampling_variance(centre, likelihood.own)[0]
        state = moments[1, 0, 0]
        share = np.sqrt(np.minimum((noise + state[0]) / (noise + state), 1))
        return PredictiveDistribution(
            partial(self._quantiles, unseen, moments, share),
            GaussianErrors(space, noise).errors,
            parts=partial(self._parts, design, space.m0[0], centre),
        )
