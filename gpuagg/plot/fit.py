"""A fit: the observations with the fitted band, beside the pairs of parameters."""

import math
import textwrap
from collections.abc import Mapping
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from gpuagg.arrays import Floats, evenly
from gpuagg.plot.history import LABELS

# The panels of a single experiment; and of several, those in each one's row.
_MOST_PANELS, _MOST_IN_A_ROW = 8, 4
_MOST_EXPERIMENTS = 48


def fit(found: xr.Dataset, figure: Figure) -> None:
    labels = found["experiment"].to_numpy() if "experiment" in found.coords else np.full(found.sizes["observation"], "")
    names = list(dict.fromkeys(labels.tolist()))
    experiments = {name: found.isel(observation=labels == name) for name in names[:_MOST_EXPERIMENTS]}
    height_of_pairs = max(5.2, 0.9 * found.sizes["parameter"])
    height = max(height_of_pairs, 1.5 * len(experiments) + 0.8)
    figure.set_size_inches(11 if len(names) == 1 else 13, height)
    halves = figure.add_gridspec(1, 2, width_ratios=[1.15 if len(names) == 1 else 1.7, 1])
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    _observations(found, experiments, len(names), left)
    if height > 1.5 * height_of_pairs:
        right = right.add_subfigure(
            right.add_gridspec(2, 1, height_ratios=[height_of_pairs, height - height_of_pairs])[0]
        )
    _pairs(found, right)


def _observations(found: xr.Dataset, experiments: Mapping[str, xr.Dataset], of_all: int, figure: SubFigure) -> None:
    """A panel for each time; or for each place, if those are few and the times many. Experiments have a row each."""
    are_counts = "from" in found.coords
    by_place = len(np.unique(_places(found))) < len(np.unique(found["time"]))
    keys = {name: _places(own) if by_place else own["time"].to_numpy() for name, own in experiments.items()}
    levels = max(len(np.unique(key)) for key in keys.values())
    panels = min(levels, _MOST_PANELS if len(experiments) == 1 else _MOST_IN_A_ROW)
    columns = panels if len(experiments) > 1 else 1 if panels < 4 else 2
    rows = math.ceil(panels / columns) * len(experiments)

    first = None
    for row, (name, own) in enumerate(experiments.items()):
        along, own_levels = own["time"].to_numpy() if by_place else _places(own), np.unique(keys[name])
        for i, level in enumerate(own_levels[evenly(len(own_levels), panels)]):
            axes = figure.add_subplot(rows, columns, row * columns + i + 1, sharex=first)
            some = np.flatnonzero(keys[name] == level)
            some, first = some[np.argsort(along[some])], first or axes
            _band(own.isel(observation=some), along[some], "mid" if are_counts and not by_place else None, axes)
            axes.set_title(f"${'x' if by_place else 't'}$ = {level:.6g}", fontsize="medium")
            axes.set_ylabel(textwrap.fill(name, 18) * (i == 0), parse_math=False)

    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    left_out = f" ({panels} of {levels:,} {'places' if by_place else 'times'})" * (panels < levels)
    left_out += f" ({len(experiments)} of {of_all:,} experiments)" * (len(experiments) < of_all)
    figure.supxlabel(LABELS["t" if by_place else "x"] + left_out, fontsize="medium")
    figure.supylabel("count" if are_counts else LABELS["u"], fontsize="medium")


def _places(found: xr.Dataset) -> Floats:
    return ((found["from"] + found["to"]) / 2 if "from" in found.coords else found["x"]).to_numpy()


def _band(found: xr.Dataset, along: Floats, step: Literal["mid"] | None, axes: Axes) -> None:
    low, high = found["fitted_low"], found["fitted_high"]
    axes.plot(along, found["observed"], "o", color="black", markersize=2.2, zorder=3, label="observed")
    axes.plot(along, found["fitted"], drawstyle="steps-mid" if step else "default", linewidth=1, label="best fit")
    if len(along) > 1:
        axes.fill_between(along, low, high, step=step, alpha=0.25, linewidth=0, label="95% of new observations")
    else:
        axes.vlines(along, low, high, alpha=0.25, linewidth=8, label="95% of new observations")


def _pairs(found: xr.Dataset, figure: SubFigure) -> None:
    names, draws, best = found["parameter"].values.tolist(), found["draws"].to_numpy(), found["best"].to_numpy()
    panels = figure.subplots(len(names), len(names), sharex="col", squeeze=False)
    for (row, column), axes in np.ndenumerate(panels):
        if column > row:
            axes.remove()
            continue
        if column == row:
            interval = float(found["low"][row]), float(found["high"][row])
            axes.hist(draws[:, row], 25, color="C0", alpha=0.6, label="posterior")
            axes.axvspan(*interval, color="C0", alpha=0.1, linewidth=0, label="95% interval")
            axes.axvline(best[row], color="C3", linewidth=1, label="best value")
            axes.set_yticks([])
        else:
            axes.plot(draws[:, column], draws[:, row], ".", markersize=1.5, alpha=0.4, rasterized=True, label="draws")
            axes.plot(best[column], best[row], "+", color="C3", label="best pair")
            axes.tick_params(labelleft=column == 0)
            axes.set_ylabel(names[row] * (column == 0), parse_math=False)
        axes.set_xlabel(names[column] * (row == len(names) - 1), parse_math=False)
        axes.locator_params(axis="x", nbins=3)
        axes.tick_params(labelsize="small")
    marks = {label: mark for axes in figure.axes for mark, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(marks.values(), marks.keys(), loc="outside upper center", ncols=3, frameon=False, markerscale=1.5)
