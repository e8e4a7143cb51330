"""Pictures as files. Checking a path does not wait for Matplotlib."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from dqlm.errors import InputError
from dqlm.files.atomic import AnyPath, atomic_write, check_output

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawing: TypeAlias = "Callable[[Axes], object]"
_UNDATED: dict[str, dict[str, None]] = {
    "png": {},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}


def check_picture(path: AnyPath, inputs: Iterable[AnyPath | None] = ()) -> str:
    """The format that the path asks for. Call it before a long computation."""
    kind = Path(path).suffix.lower().removeprefix(".")
    check_output(path, inputs)
    if kind not in _UNDATED:
        raise InputError(f"Cannot draw to {path}. End its name with .png, .svg or .pdf.")
    return kind


def save(draw: Drawing, path: AnyPath) -> None:
    from dqlm.plots.canvas import offscreen

    kind = check_picture(path)
    ax = offscreen()
    draw(ax)
    with atomic_write(path) as file:
        ax.figure.canvas.print_figure(file, dpi=150, format=kind, metadata=_UNDATED[kind])
