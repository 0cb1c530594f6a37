"""`gpuagg.draw`, and the same into a file."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import xarray as xr
from matplotlib.axes import Axes

from gpuagg.errors import GpuaggError, one_of
from gpuagg.plot import ensemble
from gpuagg.plot import member as single
from gpuagg.plot.animation import animate
from gpuagg.plot.files import FIGURE, save
from gpuagg.plot.request import Request, checked
from gpuagg.store import reader
from gpuagg.store.location import Location

_KINDS: dict[str, Callable[[Request, Axes], None]] = {
    "spacetime": single.spacetime,
    "waterfall": single.waterfall,
    "profiles": single.profiles,
    "trajectories": single.trajectories,
    "phase": ensemble.phase,
    "band": ensemble.band,
}


def draw(
    result: xr.Dataset | Location,
    kind: str = "spacetime",
    ax: Axes | None = None,
    *,
    member: int | None = None,
    time: float | None = None,
    variable: str = "u",
    diagnostic: str | None = None,
    parameters: Sequence[str] = (),
    steady: bool = True,
) -> Axes:
    """Draw a result or a store onto `ax`, or onto a new figure, and return the axes.

    Args:
        kind: "spacetime", "waterfall", "profiles" or "trajectories" of one member; "phase" or "band" of all.
        ax: A waterfall needs axes with projection="3d".
        member: By default the first that is done.
        time: For profiles, phase and band. The nearest saved time is taken.
        variable: "u" or "v".
        diagnostic: What phase shows; by default the peak, or else the first that is stored.
        parameters: The one or two that phase shows it over; by default those with the most values.
        steady: Whether profiles has the exact steady groups on top.
    """
    one_of("kind of figure", kind, list(_KINDS))
    opened = result if isinstance(result, xr.Dataset) else reader.open_unchunked(result)
    request = checked(
        opened, member=member, time=time, variable=variable, diagnostic=diagnostic, parameters=parameters, steady=steady
    )
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(**FIGURE).add_subplot(projection=_projection(kind))
    elif (ax.name == "3d") != (kind == "waterfall"):
        raise GpuaggError('a waterfall, and no other kind, needs axes with projection="3d".')
    _KINDS[kind](request, ax)
    return ax


def _projection(kind: str) -> str | None:
    return "3d" if kind == "waterfall" else None


def save_figure(request: Request, kind: str | None, path: Path) -> None:
    if path.suffix.lower() != ".gif":
        kind = one_of("kind of figure", kind or "spacetime", list(_KINDS))
        save(path, partial(_KINDS[kind], request), _projection(kind))
    elif kind in (None, "profiles"):
        animate(request, path)
    else:
        raise GpuaggError(f"a GIF shows one member's profiles, and cannot be of the kind {kind!r}.")
