"""Figures of the whole ensemble."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import Collection
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from gpuagg.analysis.quantiles import column_quantiles
from gpuagg.arrays import Floats, Mask, evenly
from gpuagg.diagnostics.catalogue import DIAGNOSTICS
from gpuagg.diagnostics.definition import Quantity
from gpuagg.errors import GpuaggError
from gpuagg.plot.history import LABELS, extent, thinned, with_density
from gpuagg.plot.request import Request, diagnostics_in
from gpuagg.plot.sweep_axes import SweepAxis, default_parameters
from gpuagg.status import Status
from gpuagg.store.dataset import grid_of, is_closed
from gpuagg.store.reader import reading

_NO_VALUE = "0.85"
_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_COLUMNS = 1500
_VALUES_AT_ONCE, _VALUES_HELD = 2**22, 2**23

# For a band, if u is not stored.
_MOST_SOLVED_AGAIN = 256


def _done(request: Request) -> Mask:
    done: Mask = request.result["status"].to_numpy() == Status.DONE
    if not done.any():
        raise GpuaggError("no member is done, so there is nothing to draw.")
    return done


def phase(request: Request, axes: Axes) -> None:
    """Draw a diagnostic over one parameter as a curve, or over two as a map."""
    result, done = request.result, _done(request)
    if not diagnostics_in(result):
        raise GpuaggError("this selection has no diagnostic to show. Keep one, such as peak.")
    diagnostic = request.diagnostic or diagnostics_in(result)[0]
    array, label = result[diagnostic], diagnostic.replace("_", " ")
    if "time" in array.dims:
        array = array.isel(time=-1 if request.time is None else request.time)
        label += f" at $t$ = {float(array['time']):.4g}"
    with reading():
        values = np.where(done, array.to_numpy(), np.nan)

    is_count = diagnostic in DIAGNOSTICS and DIAGNOSTICS[diagnostic].quantity is Quantity.COUNT
    notes = [] if done.all() else [f"{(~done).sum():,} of {len(done):,} members are not done"]
    x, *others = (SweepAxis.of(result, name) for name in request.parameters or default_parameters(result))
    if others:
        (y,) = others
        mapped = _map(x, y, values, _colours(values, is_count), axes, notes)
        ticks = MaxNLocator(integer=True, min_n_ticks=1) if is_count else None
        axes.figure.colorbar(mapped, ax=axes, label=label, ticks=ticks)
        _label(y, axes.yaxis, axes.set_yscale)
    else:
        varying = sum(np.ptp(result[name].data) > 0 for name in result.attrs["swept"])
        is_a_curve = len(x.levels) == len(values) and varying <= 1
        order = np.argsort(x.values, kind="stable")
        axes.plot(x.values[order], values[order], "o-" if is_a_curve else "o", markersize=4 if len(values) < 500 else 1)
        axes.set_ylabel(label)
        axes.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=is_count, min_n_ticks=1))
    _label(x, axes.xaxis, axes.set_xscale)
    axes.set_title("; ".join(notes), fontsize="medium")


def _label(parameter: SweepAxis, axis: Axis, set_scale: Callable[[str], None]) -> None:
    """Name an axis. A logarithmic one over a short range gets plain numbers."""
    axis.set_label_text(parameter.name, parse_math=False)
    if not parameter.logarithmic:
        return
    set_scale("log")
    ratio = parameter.levels[-1] / parameter.levels[0]
    if ratio < 300:
        steps = (1, 2, 5) if ratio > 8 else range(1, 10)
        axis.set(major_locator=LogLocator(subs=steps), minor_formatter=NullFormatter())
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))


def _colours(values: Floats, whole: bool) -> dict[str, Any]:
    scale, known = colormaps["viridis"].with_extremes(bad=_NO_VALUE), values[~np.isnan(values)]
    if not (whole and len(known)):
        return {"cmap": scale}
    return {"cmap": scale.resampled(int(np.ptp(known)) + 1), "vmin": known.min() - 0.5, "vmax": known.max() + 0.5}


def _map(
    x: SweepAxis, y: SweepAxis, values: Floats, colours: dict[str, Any], axes: Axes, notes: list[str]
) -> Collection:
    """Draw the members as a mesh if they fill a grid, and else as dots. What the title should say joins `notes`."""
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
    """Draw the median of the members' profiles at one time, with two bands of quantiles."""
    done, grid, closed = _done(request), grid_of(request.result), is_closed(request.result)
    at = request.result.isel(time=[-1 if request.time is None else request.time])
    rows = np.flatnonzero(done)
    if "u" not in at:
        rows = rows[evenly(len(rows), _MOST_SOLVED_AGAIN)]

    def primitives() -> Iterator[Floats]:
        size = max(_VALUES_AT_ONCE // (grid.cells * (1 if "u" in at else request.result.sizes["time"])), 1)
        for some in np.split(rows, range(size, len(rows), size)):
            u = with_density(at.isel(member=some))["u"].to_numpy()[:, 0]
            yield np.pad(np.cumsum(u, axis=1, dtype=float), ((0, 0), (1, 0))) * grid.dx

    with reading():
        # What does not fit in memory is read twice.
        held = list(primitives()) if len(rows) * grid.cells <= _VALUES_HELD else None
        first, stop, top = grid.cells, 0, 0.0
        for v in held or primitives():
            start, end = extent(v)
            largest = np.diff(v).max() / grid.dx if request.variable == "u" else v.max()
            first, stop, top = min(first, start), max(stop, end), max(top, largest)
        margin = grid.cells if closed else (stop - first) // 4 + 2
        nodes = thinned(max(first - margin, 0), min(stop + margin, grid.cells), _MOST_COLUMNS)
        step = np.diff(nodes)
        blocks = (
            np.diff(v[:, nodes]) / (step * grid.dx)
            if request.variable == "u"
            else (v[:, nodes[1:]] + v[:, nodes[:-1]]) / 2
            for v in held or primitives()
        )
        levels = column_quantiles(blocks, (len(rows), len(step)), top, _LEVELS)

    x = (grid.first + nodes[:-1] + step / 2) * grid.dx
    axes.fill_between(x, levels[0], levels[4], color="C0", alpha=0.2, linewidth=0, label="5% to 95%")
    axes.fill_between(x, levels[1], levels[3], color="C0", alpha=0.4, linewidth=0, label="25% to 75%")
    axes.plot(x, levels[2], color="midnightblue", linewidth=1.3, label="median")
    if closed:
        axes.set_xlim(*grid.domain)
    elif request.variable == "u" and len(visible := x[levels[4] > 1e-3 * levels[4].max()]):
        margin = 0.08 * np.ptp(visible) + step[0] * grid.dx
        axes.set_xlim(visible[0] - margin, visible[-1] + margin)
    count = f"{len(rows):,} of {len(done):,}" if len(rows) < len(done) else f"{len(done):,}"
    title = f"{count} member{'s' * (len(done) > 1)} at $t$ = {at['time'].item():.4g}"
    axes.set(xlabel=LABELS["x"], ylabel=LABELS[request.variable], ylim=(0, None), title=title)
    axes.legend(frameon=False)
