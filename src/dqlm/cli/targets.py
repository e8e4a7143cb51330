"""`dqlm targets`."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import dqlm
from dqlm.cli.console import OutputOptions
from dqlm.cli.modelling import EngineOptions, ModelOptions, Repeated
from dqlm.cli.reading import ReadOptions
from dqlm.cli.sources import File, read_file
from dqlm.errors import InputError

Tables = Literal["targets", "projection", "forecast"]


def _reduction(text: str) -> tuple[int, float]:
    year, _, share = text.partition("=")
    try:
        return int(year), float(share.removesuffix("%")) / (100 if share.endswith("%") else 1)
    except ValueError:
        raise InputError(
            f"--reduction takes YEAR=SHARE, such as 2030=50% or 2030=0.5, not {text!r}."
        ) from None


@Parameter(name="*", group="Targets")
@dataclass(frozen=True, kw_only=True)
class TargetOptions:
    preset: Literal["end-tb"] | None = None
    """The WHO's End TB path: 20%, 50%, 80% and 90% by 2020, 2025, 2030 and 2035, against 2015."""
    reduction: Repeated = ()
    """A target of your own, as YEAR=SHARE, such as 2030=50%. Repeat it for several."""
    base: int | None = None
    """The year that reductions are measured from."""
    aggregate: Literal["sum", "mean"] = "sum"
    """Whether a year is the sum of its values or their mean."""
    until: int | None = None
    """The last year to use, to see how things looked then."""

    def arguments(self) -> dict[str, Any]:
        """For `dqlm.targets`."""
        pairs = [_reduction(text) for part in self.reduction for text in part.split(",")]
        if pairs and self.preset:
            raise InputError("Give --preset or --reduction, not both.")
        if len(dict(pairs)) < len(pairs):
            raise InputError("Give each year one --reduction.")
        return {
            "reductions": dict(pairs) or self.preset or "end-tb",
            "base": self.base,
            "aggregate": self.aggregate,
            "until": self.until,
        }


def targets(
    file: File,
    /,
    *,
    table: Annotated[Tables, Parameter(group="Output")] = "targets",
    goals: TargetOptions = TargetOptions(),
    model: ModelOptions = ModelOptions(),
    engine: EngineOptions = EngineOptions(),
    reading: ReadOptions = ReadOptions(),
    output: OutputOptions = OutputOptions(),
) -> None:
    """Give the probability that a yearly total or rate falls to its targets.

    Parameters
    ----------
    table
        Which table to write. projection has the quantiles' paths, and forecast the quantiles of
        the yearly values to come.
    """
    arguments: dict[str, Any] = goals.arguments() | asdict(engine) | {"model": model.model()}
    source = read_file(file, reading, model.columns)
    if len(source) > 1:
        raise InputError(
            f"targets takes one series, but this is a panel of {len(source):,}. Give it one "
            "series' rows, or add the same targets to dqlm report with --detail ID."
        )
    result = dqlm.targets(source, **arguments)
    frames = {
        "targets": result.to_frame,
        "projection": result.projection,
        "forecast": result.forecast.to_frame,
    }
    output.deliver(frames[table], result.summary)
    output.draw(lambda ax: result.plot(ax=ax))
