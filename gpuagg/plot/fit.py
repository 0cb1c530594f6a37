"""A fit: the observations with the fitted band, beside the pairs of parameters."""

import math
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from gpuagg.arrays import Floats, evenly
from gpuagg.plot.history import LABELS

_MOST_PANELS = 8


def fit(found: xr.Dataset, figure: Figure) -> None:
    figure.set_size_inches(11, max(5.2, 0.9 * found.sizes["parameter"]))
    halves = figure.add_gridspec(1, 2, width_ratios=[1.15, 1])
    _observations(found, figure.add_subfigure(halves[0]))
    _pairs(found, figure.add_subfigure(halves[1]))


def _observations(found: xr.Dataset, figure: SubFigure) -> None:
    """A panel for each time; or for each place, if those are few and the times many."""
    are_counts, time = "from" in found.coords, found["time"].to_numpy()
    x = ((found["from"] + found["to"]) / 2 if are_counts else found["x"]).to_numpy()
    by_place = len(np.unique(x)) < len(np.unique(time))
    key, along = (x, time) if by_place else (time, x)
    levels = np.unique(key)
    shown = levels[evenly(len(levels), _MOST_PANELS)]
    columns = 1 if len(shown) < 4 else 2
    first = None
    for i, level in enumerate(shown):
        axes = figure.add_subplot(math.ceil(len(shown) / columns), columns, i + 1, sharex=first)
        rows = np.flatnonzero(key == level)
        rows, first = rows[np.argsort(along[rows])], first or axes
        _band(found.isel(observation=rows), along[rows], "mid" if are_counts and not by_place else None, axes)
        axes.set_title(f"${'x' if by_place else 't'}$ = {level:.4g}", fontsize="medium")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    some = f" ({len(shown)} of {len(levels):,} {'places' if by_place else 'times'})" * (len(shown) < len(levels))
    figure.supxlabel(LABELS["t" if by_place else "x"] + some, fontsize="medium")
    figure.supylabel("count" if are_counts else LABELS["u"], fontsize="medium")


def _band(found: xr.Dataset, along: Floats, step: Literal["mid"] | None, axes: Axes) -> None:
    low, high = found["fitted_low"], found["fitted_high"]
    axes.plot(along, found["observed"], "o", color="black", markersize=2.2, zorder=3, label="observed")
    axes.plot(along, found["fitted"], drawstyle="steps-mid" if step else "default", linewidth=1, label="best fit")
    if len(along) > 1:
        axes.fill_between(along, low, high, step=step, alpha=0.25, linewidth=0, label="95% band, with noise")
    else:
        axes.vlines(along, low, high, alpha=0.25, linewidth=8, label="95% band, with noise")


def _pairs(found: xr.Dataset, figure: SubFigure) -> None:
    names, draws, best = found["parameter"].values.tolist(), found["draws"].to_numpy(), found["best"].to_numpy()
    panels = figure.subplots(len(names), len(names), sharex="col", squeeze=False)
    for (row, column), axes in np.ndenumerate(panels):
        if column > row:
            axes.remove()
            continue
        if column == row:
            axes.hist(draws[:, row], 25, color="C0", alpha=0.6)
            axes.axvspan(float(found["low"][row]), float(found["high"][row]), color="C0", alpha=0.1, linewidth=0)
            axes.axvline(best[row], color="C3", linewidth=1)
            axes.set_yticks([])
        else:
            axes.plot(draws[:, column], draws[:, row], ".", markersize=1.5, alpha=0.4, rasterized=True)
            axes.plot(best[column], best[row], "+", color="C3")
            axes.tick_params(labelleft=column == 0)
            axes.set_ylabel(names[row] * (column == 0), parse_math=False)
        axes.set_xlabel(names[column] * (row == len(names) - 1), parse_math=False)
        axes.locator_params(axis="x", nbins=3)
        axes.tick_params(labelsize="small")
