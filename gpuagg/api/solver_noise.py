"""How much of a diagnostic's spread over the members is only the solver's error.

Where the spread is small enough for that, its lowest and highest members are solved again, much more finely. A spread
that shrinks then is not the model's.
"""

import math
from pathlib import Path

import numpy as np
import xarray as xr

from gpuagg.arrays import Floats, Mask, evenly
from gpuagg.diagnostics.catalogue import DIAGNOSTICS
from gpuagg.diagnostics.definition import Quantity
from gpuagg.errors import GpuaggError
from gpuagg.schemes.batch import SCHEMES
from gpuagg.store import reader
from gpuagg.store.arranging import as_ensemble
from gpuagg.store.layout import integrals_of

# The spread of a length is examined if it is below this share of the window, plus so many cells.
_OF_THE_WINDOW, _CELLS = 0.02, 2

# The extreme members at so many saved times are solved again, with cells so many times finer.
_TIMES_EXAMINED, _FINER = 4, 8
_FEWEST_PARTICLES, _MOST_PARTICLES = 800, 3200

# Finite volumes cost the cube of their refinement, and gain its square.
_FINER_VOLUMES = 3

# A spread is the solver's if the finer runs keep less than this share of it.
_KEPT = 1 / 3

# The spread of all members may be so many times that of the few.
_ALL_OVER_FEW = 4


def varies_by_error_alone(result: xr.Dataset, usable: Mask, output: xr.DataArray, spread: Floats, size: Floats) -> Mask:
    """Which columns of an output owe their `spread` to the solver's error. `size` is their largest absolute value.

    Only an output that bears the name of a diagnostic or an integral can be judged, as `ds.centre` and
    `ds.centre.max("time")` do.
    """
    name = str(output.name)
    suspect = (spread > 0) & (spread <= _plausible_error(result, name, size))
    if name not in result.data_vars or not suspect.any():
        return np.zeros_like(suspect)

    result = as_ensemble(result)
    # The saved time of each column, or NaN if the output has none.
    times = output.coords.get("time", xr.DataArray(np.nan)).broadcast_like(output)
    times = times.transpose(*output.dims).isel(member=0).to_numpy().ravel()
    is_examined = np.isin(result["time"], times[suspect]) | np.isnan(times[suspect]).any()
    noise = _noise(result.isel(time=is_examined), name, usable) if is_examined.any() else {}
    at_any_time = max(noise.values(), default=0.0)
    return suspect & (spread <= [at_any_time if np.isnan(time) else noise.get(time, 0.0) for time in times.tolist()])


def _plausible_error(result: xr.Dataset, name: str, size: Floats) -> Floats | float:
    """The largest spread that the solver's error could explain. Nothing is known of that for an integral."""
    study = result.attrs["study"]
    if name in integrals_of(study):
        return math.inf
    start, end = study["grid"]["domain"]
    length = _OF_THE_WINDOW * (end - start) + _CELLS * study["grid"]["dx"]
    quantity = DIAGNOSTICS[name].quantity if name in DIAGNOSTICS else Quantity.OTHER
    if quantity is Quantity.SPEED:
        return length / study["time"]["end"]
    if quantity is Quantity.AMOUNT:
        return SCHEMES[study["solver"]["scheme"]].error_in_amounts * size
    return length if quantity in (Quantity.PLACE, Quantity.LENGTH) else 0.0


def _noise(result: xr.Dataset, name: str, usable: Mask) -> dict[float, float]:
    """The spread of a diagnostic that the solver's error explains, by saved time. It is empty if that is unknown."""
    members = _extreme_members(result[name], usable)
    few = result.isel(member=members)
    try:
        finer = _solved_finely(few, name)
    except GpuaggError:
        return {}
    with reader.reading():
        stored = few[name].to_numpy()
    own, kept = (np.ptp(values, axis=0).reshape(few.sizes["time"], -1) for values in (stored, finer))
    explained = np.where(kept < _KEPT * own, _ALL_OVER_FEW * own, 0.0).max(axis=1)
    return dict(zip(result["time"].to_numpy().tolist(), explained.tolist(), strict=True))


def _extreme_members(diagnostic: xr.DataArray, usable: Mask) -> list[int]:
    """The positions of the lowest and the highest member at a few times. Of several groups, the first decides."""
    some = diagnostic.isel(time=evenly(diagnostic.sizes["time"], _TIMES_EXAMINED), group=0, missing_dims="ignore")
    with reader.reading():
        values = some.to_numpy()
    known = usable[:, None] & np.isfinite(values)
    lowest, highest = np.where(known, values, np.inf).argmin(axis=0), np.where(known, values, -np.inf).argmax(axis=0)
    return np.union1d(lowest, highest).tolist()


def _solved_finely(members: xr.Dataset, name: str) -> Floats:
    from gpuagg.api.history import study_of_members
    from gpuagg.api.running import solve_again
    from gpuagg.study.checked import check_again

    keys, times = study_of_members(members), members["time"].to_numpy().tolist()
    keys["time"] = {"end": keys["time"]["end"], "save": times}
    keys["output"] = keys["output"] | {"variables": [name]}
    dx, solver = keys["grid"]["dx"], keys["solver"]
    if solver["scheme"] == "finite_volume":
        used = int(members["cells_used"].max()) // members.sizes["x"] if "cells_used" in members.data_vars else 1
        finer = {"solver": {"scheme": "finite_volume"}, "grid.dx": dx / (_FINER_VOLUMES * max(used, 1))}
    else:
        used = int(members["particles_used"].max()) if "particles_used" in members.data_vars else 0
        particles = np.clip(3 * max(used, solver.get("particles", 0)), _FEWEST_PARTICLES, _MOST_PARTICLES)
        finer = {"solver": {"scheme": "lagrangian", "particles": int(particles)}, "grid.dx": dx / _FINER}
    return solve_again(check_again(keys, Path()).variant(finer), members.attrs["backend"])[name].to_numpy()
