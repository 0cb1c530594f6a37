"""Errors against the size of the grid."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator


def convergence(errors: xr.Dataset, axes: Axes) -> None:
    """Draw the errors against dx. For an ensemble, they are the largest over its members."""
    sizes, lowest = errors["dx"].to_numpy(), np.inf
    for name, label, style in (("u", "$u$ in $L^1$", "o-"), ("v", "$v$ in $L^∞$", "s--")):
        largest = np.fmax.reduce(errors[f"error_{name}"].to_numpy(), axis=1)
        lowest = np.fmin.reduce([lowest, *largest[0]])
        for i, time in enumerate(errors["time"].to_numpy()):
            axes.plot(sizes, largest[:, i], style, color=f"C{i}", markersize=4, label=f"{label}, $t$ = {time:g}")
    if 0 < lowest < np.inf:
        axes.plot(sizes, 0.5 * lowest * sizes / sizes[0], ":", color="0.4", label="first order")
        axes.set(xscale="log", yscale="log")
    axes.set_xticks(sizes, [f"{size:g}" for size in sizes])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set(xlabel="cell width $Δx$", ylabel=f"error against $Δx$ = {errors.attrs['reference']:g}")
    axes.legend(frameon=False)
