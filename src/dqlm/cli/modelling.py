"""The options that state a model and an engine, which every command shares."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import dqlm
from dqlm.choices import Method
from dqlm.cli.reading import READING
from dqlm.errors import InputError

if TYPE_CHECKING:
    from dqlm.engines.solve import Engine
    from dqlm.spec.model_spec import ModelSpec

Repeated = Annotated[tuple[str, ...], Parameter(show_default=False)]
Flag = Annotated[bool, Parameter(show_default=False)]


def numbers(text: str, option: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option} takes numbers separated by commas, not {text!r}.") from None


def quantile_list(text: str) -> Sequence[float]:
    return dqlm.HUB_QUANTILES if text == "hub" else numbers(text, "--quantiles")


def excluded(texts: Sequence[str]) -> list[Any]:
    """Each DATE, or FIRST..LAST as a pair."""
    return [text.split("..") if ".." in text else text for text in texts]


def _number(text: str, option: str) -> float:
    if "," in text:
        raise InputError(f"{option} takes one number, with a point for decimals, not {text!r}.")
    return numbers(text, option)[0]


def _prior(text: str | None, option: str, forms: Mapping[str, Callable[..., Any]]) -> Any:
    """NAME:NUMBERS for one of `forms`, each keyed by its usage; or bare numbers."""
    if text is None:
        return None
    name, _, arguments = text.rpartition(":")
    if not name and not text[:1].isalpha():
        values = numbers(text, option)
        return values if len(values) > 1 else values[0]
    for usage, make in forms.items():
        if usage.startswith(f"{name}:") and usage.count(",") == arguments.count(","):
            return make(*numbers(arguments, option))
    raise InputError(f"{option} takes a number or one of {'; '.join(forms)}, not {text!r}.")


def _seasonal(text: str) -> "dqlm.Seasonal | dqlm.Profile":
    period, _, detail = text.partition(":")
    if "," in text or not (detail in ("", "dummy", "profile") or detail.isdecimal()):
        raise InputError(
            f"--season takes PERIOD, or PERIOD:HARMONICS, :dummy or :profile, not {text!r}."
        )
    if detail == "profile":
        return dqlm.Profile(numbers(period, "--season")[0])  # type: ignore[arg-type]
    harmonics = int(detail) if detail.isdigit() else None
    form: Any = "dummy" if detail == "dummy" else "fourier"
    return dqlm.Seasonal(numbers(period, "--season")[0], harmonics, form)


def _holidays(text: str) -> "dqlm.Holidays":
    if Path(text).expanduser().exists() and not Path(text).is_dir():
        from dqlm.files.dates import read_dates

        return dqlm.Holidays(read_dates(text, READING.get().checked(())))
    return dqlm.Holidays(text.split(",") if text[:1].isdigit() else text)


def _dated(text: str, option: str) -> tuple[str, float | None]:
    at, _, size = text.partition("=")
    return at, _number(size, option) if size else None


def _autoregressive(text: str) -> "dqlm.Autoregressive":
    word, _, order = text.partition(":")
    if word == "learn" and (order or "1").isdecimal():
        return dqlm.Autoregressive(order=int(order or 1))
    if text[:1].isalpha():
        raise InputError(
            f"--autoregressive takes coefficients, learn or learn:ORDER, not {text!r}."
        )
    return dqlm.Autoregressive(numbers(text, "--autoregressive"))


def _transfer(text: str, static: bool) -> "dqlm.Transfer":
    column, _, decay = text.rpartition(":")
    if ":" not in text:
        return dqlm.Transfer(text, static=static)
    if not column:
        raise InputError(
            f"--transfer takes COLUMN or COLUMN:DECAY, such as rain:0.7, not {text!r}."
        )
    return dqlm.Transfer(column, _number(decay, "--transfer"), static=static)


@Parameter(name="*", group="Model")
@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    quantiles: str | None = None
    """Levels, such as 0.1,0.5,0.9 (the default), or 'hub' for the forecast hubs' 23."""
    trend: int | None = None
    """1 for a level, 2 to add a slope, 0 for neither. Without this and --season, trend, seasons
    and transform are chosen from the data."""
    damping: float | None = None
    """Shrink the slope by this factor at each step."""
    season: Repeated = ()
    """A period in steps: 12, 365.25:3 for three harmonics, 4:dummy, or 168:profile for the usual
    shape of a day or a week. Repeat it for several."""
    holidays: Repeated = ()
    """A country, as in US or DE-BY; dates with commas between; or a file of dates, with their
    names in a second column if they differ."""
    period: str | None = None
    """Candidate periods for the automatic model, such as 12, in place of the calendar's."""
    expert: Repeated = ()
    """chronos-2, or a folder that holds such a model, to join the automatic model's forecasts."""
    autoregressive: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    """Add serially correlated noise: its coefficients, as in 0.6 or 0.5,0.2; or learn:ORDER."""
    regressor: Repeated = ()
    """A column with a moving coefficient, or a category if it is text. Repeat it for several."""
    formula: str | None = None
    """Regressors as a formula, such as 'cr(temperature, df=4):C(hour) + lag(price, 1)'."""
    transfer: Repeated = ()
    """An input whose effect decays, as COLUMN:DECAY, or as COLUMN to learn the decay."""
    static: Flag = False
    """Hold the coefficients of --regressor, --formula and --transfer constant."""
    shrinkage: Literal["horseshoe"] | None = None
    """Shrink the coefficients of --regressor and --formula, and their movement, towards zero."""
    step_at: Repeated = ()
    """A lasting shift, as DATE, or DATE=EFFECT if its size is known."""
    pulse_at: Repeated = ()
    """A shift of one step, as DATE or DATE=EFFECT."""
    shock_at: Repeated = ()
    """Let the level change freely at DATE, or with DATE=VARIANCE."""
    family: str | None = None
    """poisson, binomial or gamma: fit the quantiles of the rate behind the values. --exposure is
    then the offset, or the number of trials."""
    likelihood: Literal["al", "exal"] = "al"
    """The asymmetric Laplace, or its extension, whose skewness and scale are learned."""
    transform: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    """none, log, log1p, sqrt, or a Box-Cox POWER or POWER,SHIFT."""
    evolution: str | None = None
    """A variance or its diagonal; discount:0.95; per-sweep:0.95; half-cauchy:25;
    inverse-wishart:DF,SCALE. Left out, it is calibrated."""
    evolution_df: str | None = None
    """Student-t evolution with these degrees of freedom, or learn."""
    scale: str | None = None
    """A fixed σ; inverse-gamma:SHAPE,SCALE; discounted:0.95. Left out, it is calibrated."""
    initial: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    """The first state's prior, as MEAN,VARIANCE."""
    joint: Annotated[bool | None, Parameter(negative="--separate")] = None
    """Fit one posterior for all quantiles, or each on its own. Left out, they follow the median."""
    counts: Annotated[bool | None, Parameter(negative="--no-counts")] = None
    """Whether the values are counts. Left out, this is recognised."""
    lower: float | None = None
    """A lower bound on every result."""
    upper: float | None = None
    """An upper bound on every result."""
    exposure: str | None = None
    """A column, such as a population, that turns the values into rates."""
    per: float | None = None
    """The rate's denominator, such as 100000."""
    exclude: Repeated = ()
    """Leave DATE, or FIRST..LAST, out of the fit. Repeat it for several."""
    censored: str | None = None
    """A column that is true where the value is only a lower bound, as sales are in a stock-out."""
    past_regressor: Repeated = ()
    """A leading indicator, whose future is not known. Repeat it for several."""

    @property
    def columns(self) -> list[str]:
        inputs = [text.rpartition(":")[0] or text for text in self.transfer]
        named = [*self.regressor, *inputs, *self.past_regressor]
        named += filter(None, [self.exposure, self.censored])
        if self.formula is not None:
            from dqlm.spec.terms import columns_of

            named += columns_of(dqlm.Regression(formula=self.formula))
        return list(dict.fromkeys(named))

    @property
    def is_automatic(self) -> bool:
        return self.trend is None and self.damping is None and not self.season

    def stating(self, chosen: "ModelSpec") -> str:
        """The options that, added to these, state what an automatic model chose."""
        words = []
        own = self.autoregressive and repr(_autoregressive(self.autoregressive))
        for term in chosen.components or ():
            if isinstance(term, dqlm.Trend):
                words += [f"--trend {term.order}"]
                words += [f"--damping {term.damping:g}"] * (term.damping != 1)
            elif isinstance(term, dqlm.Seasonal):
                harmonics = f":{term.harmonics}" if term.harmonics else ""
                words += [f"--season {term.period:.10g}{harmonics}"]
            elif isinstance(term, dqlm.Profile):
                words += [f"--season {term.period}:profile"]
            elif isinstance(term, dqlm.Autoregressive) and repr(term) != own:
                words += [f"--autoregressive {term.coefficient:g}"]
        if self.transform is None and isinstance(chosen.transform, dqlm.BoxCox):
            power, shift = astuple(chosen.transform)
            words += [f"--transform {power:g}" + f",{shift:.10g}" * bool(shift)]
        elif self.transform is None and chosen.transform is not None:
            words += [f"--transform {chosen.transform}"]
        return " ".join(words)

    def _components(self) -> Any:
        terms: list[Any] = []
        if self.is_automatic:
            periods = None if self.period is None else numbers(self.period, "--period")
            terms.append(dqlm.Automatic(periods, self.expert))
        elif self.expert:
            raise InputError("--expert is for the automatic model. Leave out --trend and --season.")
        elif self.period is not None:
            raise InputError("--period is for the automatic model. With --trend, use --season.")
        elif self.trend == 0 and self.damping is not None:
            raise InputError("--damping shrinks a slope, but --trend 0 has none. Use --trend 2.")
        elif self.trend != 0:
            order = self.trend or (1 if self.damping is None else 2)
            terms.append(dqlm.Trend(order, 1.0 if self.damping is None else self.damping))
        terms += map(_seasonal, self.season)
        if self.autoregressive is not None:
            terms.append(_autoregressive(self.autoregressive))
        regresses = bool(self.regressor) or self.formula is not None
        if self.static and not (regresses or self.transfer):
            raise InputError("--static holds coefficients constant. Add --regressor or --transfer.")
        if self.shrinkage and not regresses:
            raise InputError("--shrinkage acts on coefficients. Add --regressor or --formula.")
        if regresses:
            terms.append(
                dqlm.Regression(
                    *self.regressor,
                    formula=self.formula,
                    static=self.static,
                    shrinkage=self.shrinkage,
                )
            )
        terms += map(_holidays, self.holidays)
        terms += [_transfer(text, self.static) for text in self.transfer]
        terms += [dqlm.Step(*_dated(text, "--step-at")) for text in self.step_at]
        terms += [dqlm.Pulse(*_dated(text, "--pulse-at")) for text in self.pulse_at]
        terms += [dqlm.Shock(*_dated(text, "--shock-at")) for text in self.shock_at]
        if not terms:
            raise InputError("--trend 0 leaves the model empty. Add --season or --regressor.")
        return sum(terms[1:], terms[0])

    def _transform(self) -> Any:
        if self.transform is None or self.transform[:1].isalpha():
            return self.transform
        if self.transform.count(",") > 1:
            raise InputError(f"--transform takes POWER or POWER,SHIFT, not {self.transform!r}.")
        return dqlm.BoxCox(*numbers(self.transform, "--transform"))

    def _initial(self) -> "dqlm.Normal | None":
        if self.initial is not None and self.initial.count(",") != 1:
            raise InputError(f"--initial takes MEAN,VARIANCE, such as 0,1e5, not {self.initial!r}.")
        return None if self.initial is None else dqlm.Normal(*numbers(self.initial, "--initial"))

    def model(self) -> "dqlm.Model":
        df: Any = self.evolution_df
        evolutions: dict[str, Callable[..., Any]] = {
            "discount:FACTOR": dqlm.Discount,
            "per-sweep:FACTOR": lambda factor: dqlm.Discount(factor, per_sweep=True),
            "half-cauchy:SCALE": dqlm.HalfCauchy,
            "inverse-wishart:DF,SCALE": dqlm.InverseWishart,
        }
        scales: dict[str, Callable[..., Any]] = {
            "inverse-gamma:SHAPE,SCALE": dqlm.InverseGamma,
            "discounted:FACTOR": dqlm.DiscountedScale,
        }
        return dqlm.Model(
            self._components(),
            quantile_list("0.1,0.5,0.9" if self.quantiles is None else self.quantiles),
            family=self.family,
            likelihood=self.likelihood,
            transform=self._transform(),
            evolution=_prior(self.evolution, "--evolution", evolutions),
            evolution_df=df if df in (None, "learn") else _number(df, "--evolution-df"),
            scale=_prior(self.scale, "--scale", scales),
            initial=self._initial(),
            joint=self.joint,
            counts=self.counts,
            bounds=(self.lower, self.upper),
            exposure=self.exposure,
            per=1.0 if self.per is None else self.per,
            exclude=excluded(self.exclude),
            censored=self.censored,
            past_regressors=self.past_regressor,
        )


@Parameter(name="*", group="Engine")
@dataclass(frozen=True, kw_only=True)
class EngineOptions:
    method: Method = "ep"
    """Expectation propagation, the paper's sampler, one pass, or the paper's approximation."""
    draws: int | None = None
    """Draws that each chain keeps (2000)."""
    warmup: int | None = None
    """Sweeps before the first draw (1000)."""
    chains: int | None = None
    """Chains for each quantile (4)."""
    thin: int | None = None
    """Keep one sweep in this many (1)."""
    seed: int | None = None
    """Makes the sampler, and sample paths, repeat their draws."""
    threads: int | None = None
    """Threads to use. Left out, one for each core."""

    def engine(self, *, in_panel: bool = False) -> "Engine":
        """In a panel, the threads and the progress bar are for the series, and not the sampler."""
        from dqlm.model import make_engine
        from dqlm.panel.runner import Workers

        Workers(self.threads)  # Refuses a bad count in either case.
        own = {"threads": 1, "progress": False} if in_panel else {"progress": None}
        return make_engine(**asdict(self) | own)
