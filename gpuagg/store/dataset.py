"""What gpuagg adds to a result, and what it reads from one."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gpuagg.arrays import Floats
from gpuagg.decimals import round_off_removed
from gpuagg.errors import GpuaggError
from gpuagg.model.curves import Curves
from gpuagg.model.function import Function
from gpuagg.model.model import TOTAL_MASS
from gpuagg.model.parser import parse
from gpuagg.schemes.equation import total_flux
from gpuagg.schemes.grid import Grid
from gpuagg.schemes.observing.borders import BorderFlux
from gpuagg.schemes.observing.diagnostics import Diagnoser
from gpuagg.schemes.observing.profiles import measure
from gpuagg.schemes.observing.request import MOST_GROUPS, Request
from gpuagg.store.layout import DIAGNOSTICS, Tiling


def grid_of(result: xr.Dataset) -> Grid:
    dx, x = result.attrs["study"]["grid"]["dx"], result["x"].to_numpy()
    if x.ndim != 1 or not len(x) or (np.abs(np.diff(x) - dx) > dx / 4).any():
        raise GpuaggError("this needs neighbouring cells, from left to right. Select x as one slice, without a step.")
    return Grid(dx, round(x[0] / dx - 0.5), len(x))


def has_walls(result: xr.Dataset) -> bool:
    return result.attrs["study"]["grid"].get("boundary") == "walls"


def curves_of(study: Mapping[str, Any], swept: Mapping[str, Floats], mass: Floats) -> tuple[Curves, Curves]:
    """Φ and A of some members."""
    fixed = {name: np.full(len(mass), value) for name, value in study.get("parameters", {}).items()}
    parameters = {**fixed, **swept, TOTAL_MASS: round_off_removed(mass, 1e-12)}
    flux, diffusion = (
        Curves.bind(Function.of(parse(str(study["model"][key])), variable), parameters, len(mass))
        for key, variable in (("flux", "v"), ("diffusion", "u"))
    )
    return flux, diffusion


def ready_to_copy(variable: xr.Variable) -> xr.Variable:
    """With chunks in which `to_zarr` can write any selection of it, whose Dask chunks may end anywhere."""
    if variable.chunks and any(len(sizes) > 1 for sizes in variable.chunks):
        variable.encoding = {"chunks": tuple(1 if len(sizes) > 1 else sizes[0] for sizes in variable.chunks)}
    return variable


def with_primitive(result: xr.Dataset) -> xr.Dataset:
    """With v, which is worked out when it is used. That takes u from the window's left end on."""
    if "u" not in result or "v" in result or result["u"].dims[-1:] != ("x",):
        return result
    window = result.attrs["study"]["grid"]
    centres = window["domain"][0] + window["dx"] * (np.arange(result.sizes["x"]) + 0.5)
    if (np.abs(result["x"].to_numpy() - centres) > window["dx"] / 4).any():
        return result
    import dask.array

    u = result["u"].data
    if not isinstance(u, dask.array.Array):
        u = dask.array.from_array(u, chunks=(*["auto"] * (u.ndim - 1), -1), name=False)
    last, dx = u.ndim - 1, result.attrs["study"]["grid"]["dx"]
    v = u.rechunk({last: -1}).map_blocks(partial(np.cumsum, axis=last, dtype=float), meta=np.empty((0,) * u.ndim)) * dx
    attributes = {"long_name": "mass to the left of the cell's right edge"}
    return result.assign(v=ready_to_copy(xr.Variable(result["u"].dims, v, attributes)))


def with_diagnostics(result: xr.Dataset, unchunked: xr.DataArray, tiling: Tiling) -> xr.Dataset:
    """For a store that has none: they are worked out from its `unchunked` u, a batch at a time, when used."""
    import dask
    import dask.array

    missing = [name for name in DIAGNOSTICS if name not in result.variables]
    sizes = {**result.sizes, "group": MOST_GROUPS}
    parts: dict[str, list[Any]] = {name: [] for name in missing}
    for first in range(0, sizes["member"], tiling.batch):
        u = unchunked.isel(member=slice(first, first + tiling.batch))
        found = dask.delayed(_Diagnosis(u, result.attrs, grid_of(result), tiling.chunk[1]), name="diagnose")()
        for name in missing:
            shape = len(u), *(sizes[dimension] for dimension in DIAGNOSTICS[name].dimensions[1:])
            parts[name].append(dask.array.from_delayed(found[name], shape, float))
    variables = {
        n: (DIAGNOSTICS[n].dimensions, dask.array.concatenate(parts[n]), DIAGNOSTICS[n].attributes) for n in missing
    }
    return result.assign(
        {name: variable for name, variable in variables.items() if not {*variable[0]} & {*result.attrs["swept"]}}
    )


class _Diagnosis:
    def __init__(self, u: xr.DataArray, attributes: Mapping[str, Any], grid: Grid, times_at_once: int) -> None:
        self._u, self._attributes, self._grid, self._step = u, attributes, grid, times_at_once

    def __call__(self) -> dict[str, Floats]:
        u, step = self._u, self._step
        mass = u[:, 0].to_numpy().sum(axis=1) * self._grid.dx
        swept = {name: u[name].to_numpy() for name in self._attributes["swept"]}
        flux = total_flux(*curves_of(self._attributes["study"], swept, mass), round_off_removed(mass, 1e-12))
        request = Request.of(self._grid, False, DIAGNOSTICS)
        diagnoser = Diagnoser(request, DIAGNOSTICS, u["time"].to_numpy(), BorderFlux(flux, self._grid.dx))
        parts = []
        for first in range(0, u.shape[1], step):
            table = measure(u[:, first : first + step].to_numpy().reshape(-1, request.cells), request)
            parts.append(diagnoser.add_times(first, table.reshape(len(u), -1, request.size)))
        return {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]} | diagnoser.totals()
