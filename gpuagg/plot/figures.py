"""Draw a figure of a given kind into a file."""

from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from gpuagg.errors import GpuaggError
from gpuagg.plot.spacetime import spacetime

_KINDS = {"spacetime": spacetime}
_FORMATS = (".png", ".pdf", ".svg")


def save_figure(dataset: xr.Dataset, kind: str, member: int, path: Path) -> None:
    if kind not in _KINDS:
        raise GpuaggError(f"this version has no plot of the kind {kind!r}; it has {', '.join(_KINDS)}.")
    if path.suffix.lower() not in _FORMATS:
        raise GpuaggError(f"the figure's name must end in one of {', '.join(_FORMATS)}; {path.name} does not.")
    figure = Figure(figsize=(7, 4.2), dpi=150, layout="constrained")
    _KINDS[kind](dataset, member, figure.add_subplot())
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path)
    except OSError as error:
        raise GpuaggError(f"cannot write {path}: {error.strerror}.") from None
