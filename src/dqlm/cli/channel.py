"""`dqlm channel`."""

import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import dqlm
from dqlm.cli.console import OutputOptions
from dqlm.cli.modelling import Repeated, excluded, quantile_list
from dqlm.cli.reading import ReadOptions
from dqlm.cli.sources import File, PanelOptions, check_shape, read_file


@Parameter(name="*", group="Channel")
@dataclass(frozen=True, kw_only=True)
class ChannelOptions:
    season: int | None = None
    """The year in which the season starts. Left out, the latest."""
    start: int | None = None
    """The week, or month, in which seasons start. Left out, a quiet one."""
    history: int | None = None
    """At most so many earlier seasons make the channel (7)."""
    quantiles: str | None = None
    """The three that part the zones (0.25,0.5,0.975)."""
    sustained: int | None = None
    """Steps over the threshold that make an epidemic: 2 weeks, or 1 month."""
    min_count: int | None = None
    """The least value that can be in the epidemic zone."""
    exclude: Repeated = ()
    """Keep DATE, or FIRST..LAST, out of the channel. Repeat it for several."""

    def arguments(self) -> dict[str, Any]:
        """For `dqlm.channel`."""
        levels = None if self.quantiles is None else quantile_list(self.quantiles)
        read = {"quantiles": levels, "exclude": excluded(self.exclude)}
        return {name: x for name, x in (asdict(self) | read).items() if x is not None}


def channel(
    file: File,
    /,
    *,
    table: Annotated[Literal["steps", "seasons"], Parameter(group="Output")] = "steps",
    status: Annotated[Path | None, Parameter(group="Output")] = None,
    options: ChannelOptions = ChannelOptions(),
    reading: ReadOptions = ReadOptions(),
    output: OutputOptions = OutputOptions(),
) -> None:
    """Compare this season with the quantiles of earlier ones, less their epidemics.

    Args:
        table: Write the season's steps with their zones, or each season's onset, peak and
            intensity.
        status: For a panel, write each id's status (ok or failed) and its reason to this file.
    """
    from dqlm.panel.status import Status

    arguments = options.arguments()
    panel = PanelOptions(status=status)
    source = read_file(file, reading)
    check_shape(source.is_panel, output.plot)
    with warnings.catch_warnings(action="ignore", category=dqlm.FitWarning):  # They follow.
        result = dqlm.channel(source, **arguments)
    if source.is_panel:
        panel.report([Status(*row) for row in result.status().itertuples(index=False)])
    output.deliver(result.to_frame if table == "steps" else result.seasons, result.summary)
    output.draw(lambda ax: result.plot(ax=ax))
