"""Sobol indices, as bars or as curves over time."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from gpuagg.plot.history import LABELS

_KINDS = {"first": "alone (first order)", "total": "with interactions (total)"}


def indices(found: xr.Dataset, axes: Axes) -> None:
    over_time = "time" in found.dims
    (_curves if over_time else _bars)(found, axes)
    when = f" at $t$ = {float(found['time']):.4g}" if "time" in found.coords and not over_time else ""
    axes.set(ylabel="share of the variance", title=f"What decides {found.attrs['of'].replace('_', ' ')}{when}")
    axes.set_ylim(min(float(found["first_low"].min()), 0.0), max(float(found["total_high"].max()), 1.0) * 1.02)


def _bars(found: xr.Dataset, axes: Axes) -> None:
    places = np.arange(found.sizes["parameter"])
    for shift, (kind, label) in zip((-0.2, 0.2), _KINDS.items(), strict=True):
        margins = found[kind] - found[f"{kind}_low"], found[f"{kind}_high"] - found[kind]
        axes.bar(places + shift, found[kind], 0.38, yerr=np.array(margins), capsize=3, label=label)
    axes.set_xticks(places, found["parameter"].data, parse_math=False)
    axes.legend(frameon=False)


def _curves(found: xr.Dataset, axes: Axes) -> None:
    handles = []
    for i, name in enumerate(found["parameter"].data):
        one = found.isel(parameter=i)
        for kind, style in zip(_KINDS, ("-", "--"), strict=True):
            axes.plot(one["time"], one[kind], style, color=f"C{i}", marker="o", markersize=2)
            axes.fill_between(one["time"], one[f"{kind}_low"], one[f"{kind}_high"], color=f"C{i}", alpha=0.12, lw=0)
        handles.append(Line2D([], [], color=f"C{i}", label=str(name)))
    handles.append(Line2D([], [], color="0.3", label=_KINDS["first"]))
    handles.append(Line2D([], [], color="0.3", linestyle="--", label=_KINDS["total"]))
    axes.legend(handles=handles, frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    axes.set_xlabel(LABELS["t"])
