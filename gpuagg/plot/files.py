"""A figure as a file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpuagg.errors import GpuaggError
from gpuagg.store.export import replacing

FIGURE: dict[str, Any] = {"figsize": (7, 4.2), "dpi": 150, "layout": "constrained"}

_FORMATS = (".png", ".pdf", ".svg")


def require_figure_name(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise GpuaggError(f"the figure's name must end in one of {', '.join(_FORMATS)}; {path.name} does not.")


def save(path: Path, draw: Callable[[Any], object], projection: str | None = None) -> None:
    from matplotlib.figure import Figure

    require_figure_name(path)
    figure = Figure(**FIGURE)
    draw(figure.add_subplot(projection=projection))
    with replacing(path) as partial:
        figure.savefig(partial)
