"""Figures of the whole ensemble."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from gpuagg.analysis.quantiles import column_quantiles
from gpuagg.arrays import Floats, Mask
from gpuagg.errors import GpuaggError
from gpuagg.plot.history import LABELS, thinned
from gpuagg.plot.request import Request
from gpuagg.plot.sweep_axes import SweepAxis, default_parameters
from gpuagg.status import Status
from gpuagg.store.dataset import grid_of, has_walls
from gpuagg.store.reader import reading

_NO_VALUE = "0.85"
_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_COLUMNS = 1500
_VALUES_AT_ONCE = 2**20


def _done(request: Request) -> Mask:
    done: Mask = request.result["status"].to_numpy() == Status.DONE
    if not done.any():
        raise GpuaggError("no member is done, so there is nothing to draw.")
    return done


def phase(request: Request, axes: Axes) -> None:
    result, done = request.result, _done(request)
    array, label = result[request.diagnostic], request.diagnostic.replace("_", " ")
    if "time" in array.dims:
        array = array.isel(time=-1 if request.time is None else request.time)
        label += f" at $t$ = {float(array['time']):.4g}"
    with reading():
        values = np.where(done, array.to_numpy(), np.nan)
    shown = [SweepAxis.of(result, name) for name in request.parameters or default_parameters(result)]
    whole = request.diagnostic == "groups"
    notes = [f"{(~done).sum():,} of {len(done):,} members are not done"] * (not done.all())
    if len(shown) == 1:
        x, order = shown[0], np.argsort(shown[0].values, kind="stable")
        line = len(x.levels) == len(values) and sum(np.ptp(result[n].data) > 0 for n in result.attrs["swept"]) <= 1
        axes.plot(x.values[order], values[order], "o-" if line else "o", markersize=4 if len(values) < 500 else 1)
        axes.set_ylabel(label)
        axes.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1))
    else:
        mapped = _map(shown[0], shown[1], values, _colours(values, whole), axes, notes)
        axes.figure.colorbar(
            mapped, ax=axes, label=label, ticks=MaxNLocator(integer=True, min_n_ticks=1) if whole else None
        )
    for axis, drawn, set_scale in zip(
        shown, (axes.xaxis, axes.yaxis), (axes.set_xscale, axes.set_yscale), strict=False
    ):
        drawn.set_label_text(axis.name, parse_math=False)
        if axis.logarithmic:
            set_scale("log")
            if axis.levels[-1] < 300 * axis.levels[0]:
                steps = (1, 2, 5) if axis.levels[-1] > 8 * axis.levels[0] else range(1, 10)
                drawn.set(major_locator=LogLocator(subs=steps), minor_formatter=NullFormatter())
                drawn.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.set_title("; ".join(notes), fontsize="medium")


def _colours(values: Floats, whole: bool) -> dict[str, Any]:
    scale, known = colormaps["viridis"].with_extremes(bad=_NO_VALUE), values[~np.isnan(values)]
    if not (whole and len(known)):
        return {"cmap": scale}
    return {"cmap": scale.resampled(int(np.ptp(known)) + 1), "vmin": known.min() - 0.5, "vmax": known.max() + 0.5}


def _map(x: SweepAxis, y: SweepAxis, values: Floats, colours: dict[str, Any], axes: Axes, notes: list[str]) -> Any:
    if np.isnan(values).any():
        notes.append("grey has no value")
    if len(x.levels) * len(y.levels) > len(values):
        size = float(np.clip(2e4 / len(values), 1, 50))
        return axes.scatter(
            x.values, y.values, size, values, linewidths=0, plotnonfinite=True, rasterized=True, **colours
        )
    import pandas as pd

    cell = np.searchsorted(y.levels, y.values) * len(x.levels) + np.searchsorted(x.levels, x.values)
    medians = pd.Series(values).groupby(cell).median().reindex(range(len(x.levels) * len(y.levels)))
    if len(medians) < len(values):
        notes.append("median over the other parameters")
    return axes.pcolormesh(x.edges, y.edges, medians.to_numpy().reshape(len(y.levels), -1), rasterized=True, **colours)


def band(request: Request, axes: Axes) -> None:
    done, grid, walls = _done(request), grid_of(request.result), has_walls(request.result)
    at = request.result.isel(time=-1 if request.time is None else request.time)
    with reading():
        centre, width, peak, mass = (at[name].to_numpy()[done] for name in ("centre", "width", "peak", "mass"))
        # Nearly all of a member's mass lies within its width of its centre.
        ends = np.array([(centre - width).min(), (centre + width).max()]) / grid.dx - grid.first + [-2, 3]
        first, stop = (0, grid.cells) if walls else np.clip(ends, 0, grid.cells).astype(int)
        nodes = thinned(first, stop, _MOST_COLUMNS)
        step = np.diff(nodes)

        def blocks() -> Iterator[Floats]:
            size = max(_VALUES_AT_ONCE // grid.cells, 1)
            for rows in (slice(start, start + size) for start in range(0, len(done), size)):
                if done[rows].any():
                    v = np.pad(np.cumsum(at["u"].variable[rows].to_numpy()[done[rows]], axis=1), ((0, 0), (1, 0)))
                    v = v[:, nodes]
                    yield np.diff(v) / step if request.variable == "u" else (v[:, 1:] + v[:, :-1]) * (grid.dx / 2)

        top = (peak if request.variable == "u" else mass).max()
        levels = column_quantiles(blocks(), (done.sum(), len(nodes) - 1), top, _LEVELS)

    x = (grid.first + nodes[:-1] + step / 2) * grid.dx
    axes.fill_between(x, levels[0], levels[4], color="C0", alpha=0.2, linewidth=0, label="5% to 95%")
    axes.fill_between(x, levels[1], levels[3], color="C0", alpha=0.4, linewidth=0, label="25% to 75%")
    axes.plot(x, levels[2], color="midnightblue", linewidth=1.3, label="median")
    if walls:
        axes.set_xlim(*grid.domain)
    elif request.variable == "u" and len(visible := x[levels[4] > 1e-3 * levels[4].max()]):
        margin = 0.08 * np.ptp(visible) + step[0] * grid.dx
        axes.set_xlim(visible[0] - margin, visible[-1] + margin)
    count = f"{done.sum():,} of {len(done):,}" if not done.all() else f"{len(done):,}"
    title = f"{count} member{'s' * (len(done) > 1)} at $t$ = {float(at['time']):.4g}"
    axes.set(xlabel=LABELS["x"], ylabel=LABELS[request.variable], ylim=(0, None), title=title)
    axes.legend(frameon=False)
