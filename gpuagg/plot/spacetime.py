"""One member's density over space and time."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from gpuagg.arrays import Floats
from gpuagg.errors import GpuaggError
from gpuagg.status import ADVICE, Status

# More rows or columns than these would not show, so a large history is thinned as it is read.
_MOST_TIMES = 1000
_MOST_COLUMNS = 2000

# The picture is cropped to the cells that ever reach this share of the peak.
_VISIBLE = 1e-3


def spacetime(dataset: xr.Dataset, member: int, axes: Axes) -> None:
    if not 0 <= member < dataset.sizes["member"]:
        raise GpuaggError(f"there is no member {member}; the store has members 0 to {dataset.sizes['member'] - 1}.")
    run = dataset.isel(member=member)
    status = Status(int(run["status"]))
    rows = np.unique(np.linspace(0, run.sizes["time"] - 1, _MOST_TIMES).round().astype(int))
    history = run["u"].isel(time=rows)
    highest = history.fillna(0.0).max("time").to_numpy()
    if not highest.any():
        raise GpuaggError(f"member {member} has no data: its status is {status.label}. {ADVICE.get(status, '')}")

    visible = np.flatnonzero(highest >= _VISIBLE * highest.max())
    margin = (visible[-1] - visible[0]) // 20 + 1
    first, stop = max(visible[0] - margin, 0), min(visible[-1] + margin + 1, len(highest))
    width = math.ceil((stop - first) / _MOST_COLUMNS)
    shown = history.isel(x=slice(first, stop)).pad(x=(0, (first - stop) % width), constant_values=0.0)
    u = shown.coarsen(x=width).reduce(np.mean).to_numpy()

    study = dataset.attrs["study"]
    x = float(run["x"][first]) + (np.arange(u.shape[1] + 1) * width - 0.5) * study["grid"]["dx"]
    times = _time_edges(history["time"].to_numpy(), study["time"]["end"])
    mesh = axes.pcolormesh(x, times, u, cmap="magma_r", vmin=0.0, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label="density $u$")
    values = ", ".join(f"{name} = {float(run[name]):.4g}" for name in dataset.attrs["swept"])
    title = f"member {member}: {values}" if values else ""
    axes.set(xlabel="position $x$", ylabel="time $t$")
    axes.set_title(title if status == Status.DONE else f"{title} (not done: {status.label})".strip())


def _time_edges(times: Floats, end: float) -> Floats:
    """Each saved time colours the band that is nearer to it than to any other."""
    if len(times) == 1:
        return times[0] + np.array([-0.01, 0.01]) * end
    return np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
