"""A figure as a file."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpuagg.errors import GpuaggError
from gpuagg.store.export import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE: dict[str, Any] = {"figsize": (7, 4.2), "dpi": 150, "layout": "constrained"}

_FORMATS = (".png", ".pdf", ".svg")


def require_figure_name(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise GpuaggError(f"the figure's name must end in one of {', '.join(_FORMATS)}; {path.name} does not.")


def save(path: Path, draw: Callable[[Any], object], projection: str | None = None) -> None:
    """`draw` gets the axes."""
    save_panels(path, lambda figure: draw(figure.add_subplot(projection=projection)))


def save_panels(path: Path, draw: Callable[["Figure"], object]) -> None:
    from matplotlib.figure import Figure

    require_figure_name(path)
    draw(figure := Figure(**FIGURE))
    with replacing(path) as partial:
        figure.savefig(partial)
