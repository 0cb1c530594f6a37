"""Figures of one member."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from gpuagg.analysis.steady import SteadyGroup, reach_of
from gpuagg.api.steady_groups import groups_of
from gpuagg.arrays import evenly
from gpuagg.errors import GpuaggError, GpuaggWarning, NoSteadyState
from gpuagg.plot.history import LABELS, History, history_of, time_edges
from gpuagg.plot.request import Request
from gpuagg.store.dataset import has_walls
from gpuagg.study.schema import keys_beyond_the_paper

if TYPE_CHECKING:
    from mpl_toolkits.mplot3d import Axes3D

_MOST_TIMES = 1000
_WATERFALL_PROFILES = 51
_PROFILES = 6
_TRAJECTORIES = 40


def spacetime(request: Request, axes: Axes) -> None:
    history = request.history(_MOST_TIMES)
    values = history.u if request.variable == "u" else (history.v[:, 1:] + history.v[:, :-1]) / 2
    mesh = axes.pcolormesh(history.nodes, time_edges(history.times), values, cmap="magma_r", vmin=0.0, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=LABELS[request.variable])
    axes.set(xlabel=LABELS["x"], ylabel=LABELS["t"], title=history.title)


def waterfall(request: Request, axes: "Axes3D") -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    history = request.history(_WATERFALL_PROFILES)
    x, rows = history.curves(request.variable)
    colours = colormaps["viridis"](np.linspace(0, 0.7, len(rows))[::-1])
    # Each profile veils those behind it.
    axes.computed_zorder = False
    for i, (time, row) in enumerate(zip(history.times, rows, strict=True)):
        outline = np.column_stack([np.r_[x[0], x, x[-1]], np.full(len(x) + 2, time), np.r_[0, row, 0]])
        axes.add_collection3d(Poly3DCollection([outline], facecolor=(1, 1, 1, 0.75), zorder=2 * (len(rows) - i)))
        axes.plot(x, np.full_like(x, time), row, color=colours[i], linewidth=0.7, zorder=2 * (len(rows) - i) + 1)
    axes.view_init(elev=32, azim=-72)
    axes.set_box_aspect((1.7, 1.3, 0.8), zoom=1.08)
    axes.set(xlim=x[[0, -1]], ylim=time_edges(history.times)[[0, -1]], zlim=(0, rows.max()), title=history.title)
    axes.set(xlabel=LABELS["x"], ylabel=LABELS["t"], zlabel=LABELS[request.variable])
    axes.locator_params(nbins=5)


def profiles(request: Request, axes: Axes) -> None:
    rows = evenly(request.result.sizes["time"], _PROFILES) if request.time is None else np.array([request.time])
    history = history_of(request.result, request.member, rows)
    x, curves = history.curves(request.variable)
    colours = colormaps["viridis_r"](np.linspace(1, 0.1, len(curves))[::-1])
    for time, row, colour in zip(history.times, curves, colours, strict=True):
        axes.plot(x, row, color=colour, linewidth=1.2, label=f"$t$ = {time:.4g}")
    if request.steady and not keys_beyond_the_paper(request.result.attrs["study"]):
        _overlay(request, history, axes)
    axes.set(xlim=history.nodes[[0, -1]], ylim=(0, None), title=history.title)
    axes.set(xlabel=LABELS["x"], ylabel=LABELS[request.variable])
    axes.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0), frameon=False)


def compared(requests: Sequence[Request], axes: Axes) -> None:
    """Several members' profiles at one time, by default the last."""
    result, time, variable = requests[0].result, requests[0].time, requests[0].variable
    row = result.sizes["time"] - 1 if time is None else time
    for request in requests:
        history = history_of(result, request.member, np.array([row]))
        x, (curve,) = history.curves(variable)
        axes.plot(x, curve, linewidth=1.2, label=history.title)
    axes.set(
        xlabel=LABELS["x"], ylabel=LABELS[variable], ylim=(0, None), title=f"$t$ = {float(result['time'][row]):.4g}"
    )
    axes.legend(frameon=False, fontsize="small")


def _overlay(request: Request, history: History, axes: Axes) -> None:
    """Each steady group, centred where its mass is at the last time shown."""
    try:
        groups = _steady_groups(request.result, request.member, history.mass)
    except GpuaggError as error:
        reason = "no steady profile" if isinstance(error, NoSteadyState) else "steady profile unknown"
        axes.plot([], [], " ", label=reason)
        return
    x = np.linspace(history.nodes[0], history.nodes[-1], 4002)[1:-1]
    for i, group in enumerate(groups):
        centre = np.diff(np.clip(history.v[-1], group.start, group.end)) @ history.centres / (group.end - group.start)
        if has_walls(request.result):
            centre = _against_walls(group, centre, *request.result.attrs["study"]["grid"]["domain"])
        inside = (group.u(x - centre) > 0).astype(float)
        shown = np.convolve(inside, np.ones(3), "same") > 0
        values = group.u(x - centre) if request.variable == "u" else group.v(x - centre)
        axes.plot(x[shown], values[shown], "--", color="crimson", linewidth=1.1, label=None if i else "exact steady")


def _against_walls(group: SteadyGroup, centre: float, left: float, right: float) -> float:
    """The nearest place for its centre at which it is between the walls."""
    start, end = reach_of(group)
    return min(max(centre, left - start), right - end)


def _steady_groups(result: xr.Dataset, member: int, mass: float) -> list[SteadyGroup]:
    study = result.attrs["study"]
    parameters = study.get("parameters", {}) | {name: float(result[name][member]) for name in result.attrs["swept"]}
    length = float(np.ptp(study["grid"]["domain"])) if has_walls(result) else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GpuaggWarning)  # of the initial data's parameters
        return groups_of(study["model"]["flux"], study["model"]["diffusion"], float(f"{mass:.12g}"), parameters, length)


def trajectories(request: Request, axes: Axes) -> None:
    history = request.history(_MOST_TIMES)
    levels = history.mass * (np.arange(_TRAJECTORIES) + 0.5) / _TRAJECTORIES
    # A contour routine would join the places along x, and draw steps through every gap.
    has_growth = "growth" in request.result.attrs["study"]["model"]
    growth = history.v[:, -1] / history.mass if has_growth else np.ones(len(history.v))
    paths = np.array(
        [np.interp(levels * factor, v, history.nodes) for v, factor in zip(history.v, growth, strict=True)]
    )
    paths[growth == 0] = np.nan
    colours = colormaps["viridis"](levels / history.mass)
    for path, colour in zip(paths.T, colours, strict=True):
        axes.plot(path, history.times, "-" if len(path) > 1 else ".", color=colour, linewidth=0.9)
    top, label = (1.0, "share of the mass to the left") if has_growth else (history.mass, LABELS["v"])
    axes.figure.colorbar(ScalarMappable(Normalize(0, top), "viridis"), ax=axes, label=label)
    axes.set(xlim=history.nodes[[0, -1]], ylim=time_edges(history.times)[[0, -1]], title=history.title)
    axes.set(xlabel=LABELS["x"], ylabel=LABELS["t"])
