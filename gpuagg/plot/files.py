"""A figure as a file."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpuagg.errors import GpuaggError
from gpuagg.store.export import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FIGURE: dict[str, Any] = {"figsize": (7, 4.2), "dpi": 150, "layout": "constrained"}

_FORMATS = (".png", ".pdf", ".svg")


def require_figure_name(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise GpuaggError(f"the figure's name must end in one of {', '.join(_FORMATS)}; {path.name} does not.")


def save(path: Path, draw: Callable[["Axes"], object], projection: str | None = None) -> None:
    """Save the figure that `draw` makes on the axes that it is given."""
    save_panels(path, lambda figure: draw(figure.add_subplot(projection=projection)))


def save_panels(path: Path, draw: Callable[["Figure"], object]) -> None:
    from matplotlib.figure import Figure

    require_figure_name(path)
    figure = Figure(**FIGURE)
    draw(figure)
    with replacing(path) as partial:
        figure.savefig(partial)
