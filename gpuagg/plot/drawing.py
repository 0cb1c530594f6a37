"""`gpuagg.draw`, and the same into a file."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from gpuagg.errors import GpuaggError, one_of
from gpuagg.plot import ensemble
from gpuagg.plot import member as single
from gpuagg.plot.animation import animate
from gpuagg.plot.files import FIGURE, save
from gpuagg.plot.fit import fit
from gpuagg.plot.history import Member
from gpuagg.plot.indices import indices
from gpuagg.plot.request import Request, checked
from gpuagg.store import reader
from gpuagg.store.arranging import nearest_time
from gpuagg.store.location import Location

_MOST_COLUMNS = 3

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
    kind: str | None = None,
    ax: Axes | None = None,
    *,
    member: Member | Sequence[Member] | None = None,
    time: float | None = None,
    variable: str = "u",
    diagnostic: str | None = None,
    parameters: Sequence[str] = (),
    steady: bool = True,
) -> Axes:
    """Draw a result or a store onto `ax`, or onto a new figure, and return the axes.

    The result may also be one of `sensitivity`, or of `fit`. A figure with several panels, as of a fit, is always a new
    one, and its first axes are returned.

    Args:
        kind: "spacetime" (the default), "waterfall", "profiles" or "trajectories" of one member; "phase" or "band" of
            all.
        ax: A waterfall needs axes with projection="3d".
        member: A number, or values such as `{"k": 0.2}` for the nearest member; by default the first that is done. Of
            a list, the profiles at one time are drawn together, and any other kind gets a panel for each.
        time: For profiles, phase and band. The nearest saved time is taken.
        variable: "u" or "v".
        diagnostic: What phase shows; by default the peak, or else the first that is stored.
        parameters: The one or two that phase shows it over; by default those with the most values.
        steady: Whether profiles has the exact steady groups on top.
    """
    opened = result if isinstance(result, xr.Dataset) else reader.open_unchunked(result)
    if "parameter" in opened.dims and "study" not in opened.attrs:
        if kind or member is not None:
            raise GpuaggError("a fit and Sobol indices have one figure each, so leave out kind and member.")
        return _draw_answer(opened, ax, time)

    are_several = np.ndim(cast(ArrayLike, member)) > 0
    members = list(cast(Sequence[Member], member)) if are_several else [cast(Member | None, member)]
    kind = one_of("kind of figure", kind or ("profiles" if are_several else "spacetime"), list(_KINDS))
    if not members or (are_several and kind in ("phase", "band")):
        raise GpuaggError(f"{kind} shows all members; select from the result first." if members else "member is empty.")
    request_for = partial(checked, opened, time=time, variable=variable, diagnostic=diagnostic, parameters=parameters)
    requests = [request_for(member=each, steady=steady) for each in members]
    if len(requests) > 1 and kind != "profiles":
        return _draw_panels(requests, kind, ax)

    ax = ax or _new_figure().add_subplot(projection=_projection(kind))
    if (ax.name == "3d") != (kind == "waterfall"):
        raise GpuaggError('a waterfall, and no other kind, needs axes with projection="3d".')
    if len(requests) > 1:
        single.compared(requests, ax)
    else:
        _KINDS[kind](requests[0], ax)
    return ax


def _new_figure() -> Figure:
    from matplotlib import pyplot

    return pyplot.figure(**FIGURE)


def _draw_answer(found: xr.Dataset, ax: Axes | None, time: float | None) -> Axes:
    """Draw the result of `fit` or of `sensitivity`."""
    if "draws" in found:
        _require_own_figure(ax, "a fit")
        fit(found, figure := _new_figure())
        return figure.axes[0]
    if "first" not in found or set(found["first"].dims) - {"parameter", "time"}:
        raise GpuaggError("only the indices of one output, at one or all times, can be drawn. Select one first.")
    ax = ax or _new_figure().add_subplot()
    indices(found if time is None or "time" not in found.dims else found.isel(time=nearest_time(found, time)), ax)
    return ax


def _draw_panels(requests: Sequence[Request], kind: str, ax: Axes | None) -> Axes:
    _require_own_figure(ax, f"the {kind} of several members")
    figure, columns = _new_figure(), min(len(requests), _MOST_COLUMNS)
    rows = math.ceil(len(requests) / columns)
    figure.set_size_inches(4.6 * columns, 3.4 * rows)
    for number, request in enumerate(requests, start=1):
        _KINDS[kind](request, figure.add_subplot(rows, columns, number, projection=_projection(kind)))
    return figure.axes[0]


def _require_own_figure(ax: Axes | None, subject: str) -> None:
    if ax is not None:
        raise GpuaggError(f"{subject} takes several panels, in a figure of its own. Leave out ax.")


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
