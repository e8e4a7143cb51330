"""A pooled fit by the dynamic hierarchical model.

Workers read and compile the series, and later make their rows. In between, the caller's process
holds every series' values and fits them together.
"""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints
from dqlm.engines import filter as filtering
from dqlm.engines.hierarchy.fitting import PanelFit, fit_hierarchy
from dqlm.engines.hierarchy.tree import Tree
from dqlm.engines.latent.fitting import observations_of
from dqlm.engines.latent.observations import Exact, Observations
from dqlm.engines.learning import learn
from dqlm.engines.marginal import Gaussian
from dqlm.engines.solve import Engine
from dqlm.engines.space import Problem, StateSpace
from dqlm.errors import InputError
from dqlm.kernels.laplace import AsymmetricLaplace
from dqlm.machine import require_memory
from dqlm.panel.jobs import Job, fit_job
from dqlm.panel.runner import Workers, values
from dqlm.panel.sources import Source, run_job
from dqlm.pooling.groups import Groups
from dqlm.pooling.sample import place_of
from dqlm.results.frames import Bands, bands, long_frame, ordered, stack
from dqlm.results.parameters import path_warnings
from dqlm.series import Series
from dqlm.spec import checks
from dqlm.spec.automatic import Automatic
from dqlm.spec.compiler import Compiled, compile_model, gather
from dqlm.spec.components import Transfer, is_shrunk
from dqlm.spec.custom import Custom
from dqlm.spec.holidays import Holidays
from dqlm.spec.model_spec import ModelSpec, has_jumps, quantile_levels
from dqlm.spec.response import Response
from dqlm.spec.system import System

ROOT = "all"
_ALONE = (
    "It is fitted on its own, because its step, or its set of coefficients, is not that of most "
    "of the panel."
)


def obstacle(model: ModelSpec, engine: Engine) -> str | None:
    """What keeps the model from a hierarchy, if anything does."""
    terms = [term for term in model.components or () if not isinstance(term, Holidays)]
    evolutions = [getattr(owner, "evolution", None) for owner in (model, *terms)]
    is_stated = model.scale is not None or model.joint is False
    found = {
        "an automatic trend": not terms or any(isinstance(term, Automatic) for term in terms),
        f"method={engine.method!r}": engine.method not in ("ep", "mcmc"),
        "a Transfer": any(isinstance(term, Transfer) for term in terms),
        "a G that varies": any(isinstance(t, Custom) and np.ndim(t.G) == 3 for t in terms),
        "shrinkage": any(map(is_shrunk, terms)),
        "a discount or a prior on W": not all(isinstance(W, np.ndarray | None) for W in evolutions),
        "evolution_df": has_jumps(model),
        "a prior on the scale": model.likelihood != "al"
        or not isinstance(model.scale, float | None),
        "censored values": model.censored is not None,
        "a family with a scale or joint=False": model.family is not None and is_stated,
    }
    return next((what for what, is_there in found.items() if is_there), None)


def _sharing(model: ModelSpec) -> Literal["law", "median", "nothing"]:
    """What the quantiles have in common, as for one series."""
    if model.family is not None or (model.joint and model.scale is None):
        return "law"
    return "median" if model.joint or (model.joint is None and model.scale is None) else "nothing"


def _compile(model: ModelSpec, id: str, series: Series) -> tuple[Compiled, Sequence[str]]:
    return compile_model(model, gather(model, series)), ()


def _as_frame(pairs: list[tuple[str, Compiled]]) -> pd.DataFrame:
    return pd.DataFrame({"id": [id for id, _ in pairs], "compiled": [own for _, own in pairs]})


def _kind(compiled: Compiled) -> Hashable:
    calendar = compiled.series.calendar
    layout = compiled.system.layout
    return calendar.grid.step, calendar.kept, layout.size, tuple(layout.coefficients)


class _Aligned:
    """Series of one kind on one calendar, and in the working units of a usual one of them."""

    def __init__(self, members: list[Compiled], engine: Engine) -> None:
        self.members = members
        starts = np.array([place_of(each.series.calendar, 0)[1] for each in members])
        lengths = np.array([len(each.series) for each in members])
        self.spans = [*map(slice, starts - starts.min(), starts - starts.min() + lengths)]
        self.steps = max(span.stop for span in self.spans)
        self.calendar = members[starts.argmin()].series.calendar
        longest = np.flatnonzero(lengths == lengths.max())
        units = [members[n].response.unit for n in longest]
        self._usual = int(longest[np.argsort(units, kind="stable")[len(units) // 2]])
        self.response, system = members[self._usual].response, members[self._usual].system
        lanes = len(quantile_levels(members[0].spec)) * (
            engine.sampling.chains if engine.method == "mcmc" else 1
        )
        size = lanes * len(members) * self.steps * (20.0 + 4 * system.size)
        require_memory(size, f"Pooling {len(members):,} series", "Pool each group on its own.")
        if system.evolution.learned:
            system = learn(system, self.response.values, 0.5, engine.settings)[0]
        self.y = self._padded(
            [self.from_own(each.response, each.response.values) for each in members], np.nan
        )
        self.system = self._for_all(system)

    def from_own(self, own: Response, working: Floats) -> Floats:
        return (own.centre - self.response.centre + own.unit * working) / self.response.unit

    def _padded(self, rows: list[Floats], fill: float) -> Floats:
        padded = np.full((len(rows), self.steps), fill)
        for target, row, span in zip(padded, rows, self.spans, strict=True):
            target[span] = row
        return padded

    def _for_all(self, system: System) -> System:
        """On the whole calendar. A default prior is widened to reach every series."""
        shock = np.zeros((self.steps * bool(len(system.design.shock)), system.size))
        if len(shock):
            shock[self.spans[self._usual]] = system.design.shock
        system = replace(system, design=replace(system.design, steps=self.steps, shock=shock))
        if system.stated_initial:
            return system
        reach = np.nanquantile(self.y, [0.02, 0.98]) - np.nanmedian(self.response.values)
        own = 1 + np.ptp(np.nanquantile(self.response.values, [0.02, 0.98]))
        return replace(system, C0=system.C0 * (1 + np.abs(reach).max() / own) ** 2)

    def loadings(self) -> Floats:
        """(1 or series, T, p). Outside a series, its first and last rows go on."""
        designs = [each.system.design.F for each in self.members]
        if all(len(F) == 1 and np.array_equal(F, designs[0]) for F in designs):
            return np.tile(designs[0], (1, self.steps, 1))
        pairs = zip(designs, self.spans, strict=True)
        F = np.array(
            [F[(np.arange(self.steps) - own.start).clip(0, len(F) - 1)] for F, own in pairs]
        )
        return F[:1] if (F[0] == F).all() else F

    def observations(self) -> Observations:
        usual = observations_of(self.members[self._usual])
        if isinstance(usual, Exact):
            return Exact(self.y)
        each: list[Any] = [*map(observations_of, self.members)]
        y = self._padded([own.y[0] for own in each], np.nan)
        return replace(
            usual, y=y, divisor=self._padded([own.divisor[0] for own in each], usual.divisor.max())
        )


class _Result(NamedTuple):
    """One series' moments, (quantiles, T, ...), in its own working units."""

    compiled: Compiled
    moments: Gaussian
    W: Floats
    sigma: Floats
    warnings: tuple[str, ...]


def _bands(moments: Gaussian) -> Bands:
    return bands([moments[n] for n in range(len(moments.mean))], 0.95)


def _one_step(result: _Result, taus: Floats) -> Floats:
    """From a filter on the series alone, so that it has seen no later value of any."""
    system = result.compiled.system
    response = result.compiled.response
    if not len(result.sigma):
        return np.full((1, 1), np.nan)
    space = StateSpace.of(system, result.W)
    problem = Problem(space, response.values[None], AsymmetricLaplace(taus), result.sigma[:, None])
    return ordered(filtering.run(problem).mean.T, response)


def _rows(
    alone: Job, table: str, id: str, result: "_Result | Series"
) -> tuple[pd.DataFrame, Sequence[str]]:
    if isinstance(result, Series):
        frame, warnings = alone.work(id, result)  # type: ignore[operator]
        return frame, [_ALONE, *warnings]
    compiled = result.compiled
    found = _bands(result.moments)._asdict()
    response = compiled.response
    taus = np.array(quantile_levels(compiled.spec))
    keys = {"time": compiled.series.calendar.times(0, len(compiled.series)), "quantile": taus}
    if table == "coefficients":
        keys["coefficient"] = np.array([*compiled.system.layout.coefficients], dtype=str)
        columns = {name: response.unit * own for name, own in found.items()}
    else:
        columns = {name: ordered(own, response) for name, own in found.items()}
        columns = {
            "observed": response.observed[:, None],
            **columns,
            "one_step": _one_step(result, taus),
        }
    return long_frame(keys, columns), compiled.warnings + result.warnings


def _nested(
    ids: list[str], groups: Groups, columns: Sequence[str]
) -> tuple[list[Ints], list[list[str]]]:
    """For each level above the series: each one's node, and the nodes' names."""
    nodes = [np.zeros(len(ids), np.int64)]
    names = [[ROOT]]
    for depth in range(1, len(columns) + 1):
        pairs = (zip(columns[:depth], groups.get(id, [""] * depth), strict=False) for id in ids)
        labels = ["/".join(f"{column}={text}" for column, text in own) for own in pairs]
        found, own = np.unique(labels, return_inverse=True)
        nodes.append(own.astype(np.int64))
        names.append(found.tolist())
    return nodes, names


@dataclass(frozen=True)
class Common:
    """What a pooled fit's series share."""

    coefficients: pd.DataFrame
    paths: pd.DataFrame | None = None

    def frame(self, table: str | None) -> pd.DataFrame:
        checks.one_of(table, "table", (None, "paths", "coefficients"))
        if table == "paths" and self.paths is None:
            raise InputError(
                "A shared path needs at least two series, and a stated model with no Transfer, "
                "shrinkage, discount or prior on W or the scale."
            )
        has_paths = table == "paths" or (table is None and self.coefficients.empty)
        return (self.paths if has_paths and self.paths is not None else self.coefficients).copy()


def _common(aligned: _Aligned, fit: PanelFit, names: list[list[str]], taus: Floats) -> Common:
    response = aligned.response
    frames = []
    supports = [each.response.support for each in aligned.members]
    lowest = min(each.lower for each in supports)
    shift = 0.5 * (response.support.is_discrete and not response.linked)  # The jitter's mean
    keys = {"time": aligned.calendar.times(0, aligned.steps), "quantile": taus}
    for own, paths in zip(names, fit.moments.paths, strict=False):
        for n, name in enumerate(own):
            columns = {
                column: np.clip(
                    response.unscale(np.sort(x, axis=1)) - shift, lowest, response.support.upper
                )
                for column, x in _bands(paths[:, n])._asdict().items()
            }
            frames.append((name, long_frame(keys, columns)))
    root = fit.moments.coefficients[0]
    states = aligned.system.layout.coefficients
    mean = Gaussian(root.mean[:, 0].mean(axis=1), root.variance[:, 0].mean(axis=1))
    # A moving coefficient's spread is that halfway through.
    levels = zip(fit.prior.C0[1:], fit.prior.W[1:], strict=True)
    variances = [np.diagonal(C0 + W * aligned.steps / 2, 0, 1, 2) for C0, W in levels]
    variances[-1] = variances[-1] * np.median(fit.prior.factors)
    found = [mean.mean, *mean.band(0.95), np.sqrt(np.sum(variances, axis=0)[:, [*states.values()]])]
    columns = dict(zip([*Bands._fields, "spread"], (response.unit * x for x in found), strict=True))
    coefficients = long_frame({"quantile": taus, "coefficient": [*states]}, columns)
    return Common(coefficients, stack(frames) if len(names) > 1 else frames[0][1])


def _results(
    aligned: _Aligned, fit: PanelFit, table: str, warnings: tuple[str, ...]
) -> list[_Result]:
    found = (fit.moments.coefficients if table == "coefficients" else fit.moments.paths)[-1]
    results = []
    for n, (compiled, span) in enumerate(zip(aligned.members, aligned.spans, strict=True)):
        ratio = aligned.response.unit / compiled.response.unit
        origin = (
            0.0 if table == "coefficients" else aligned.from_own(compiled.response, np.zeros(1))
        )
        moments = Gaussian(
            ratio * (found.mean[:, n, span] - origin), ratio**2 * found.variance[:, n, span]
        )
        W = sum(fit.prior.W[:-1]) + fit.prior.factors[n] * fit.prior.W[-1]
        results.append(_Result(compiled, moments, ratio**2 * W, ratio * fit.noise[:, n], warnings))
    return results


def hierarchical_fit(
    model: ModelSpec,
    engine: Engine,
    table: str,
    source: Source,
    workers: Workers,
    groups: tuple[Sequence[str], Groups],
) -> tuple[Job, Common | None]:
    """The job that gives the rows, and what is shared, if at least two series can be pooled."""
    alone = fit_job(model, engine, table)
    reading = Job("Pooling", partial(_compile, model), _as_frame)
    frames = values(run_job(source, reading, workers), [])
    every: Mapping[str, Compiled] = {
        str(id): own
        for frame in frames
        for id, own in zip(frame["id"], frame["compiled"], strict=True)
    }
    kinds = {id: _kind(every[id]) for id in sorted(every)}  # No result depends on their order.
    usual = Counter(kinds.values()).most_common(1)
    ids = [id for id, kind in kinds.items() if kind == usual[0][0]]
    if len(ids) < 2:
        return alone, None
    aligned = _Aligned([every[id] for id in ids], engine)
    taus = np.array(quantile_levels(model))
    system = aligned.system
    nodes, names = _nested(ids, groups[1], groups[0])
    tree = Tree(
        system.design, aligned.loadings(), [*nodes, np.arange(len(ids))], system.evolution.moving
    )
    states = np.array([*system.layout.coefficients.values()], np.int64)
    fit = fit_hierarchy(engine, system, tree, aligned.observations(), taus, _sharing(model), states)
    warnings = fit.warnings + (path_warnings(fit.root_draws) if fit.root_draws else ())
    results: Any = dict(zip(ids, _results(aligned, fit, table, warnings), strict=True))
    job = Job("Writing", partial(_rows, alone, table), stack, most=64, upcoming=results)
    return job, _common(aligned, fit, names, taus)
