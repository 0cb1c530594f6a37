"""What gpuagg adds to a result, and what it reads from one."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gpuagg.arrays import Floats
from gpuagg.compiler.host import compiled_if_possible
from gpuagg.decimals import round_off_removed
from gpuagg.diagnostics.borders import BorderFlux
from gpuagg.diagnostics.history import Diagnoser
from gpuagg.diagnostics.recording import measure_densities
from gpuagg.diagnostics.request import Request
from gpuagg.errors import GpuaggError
from gpuagg.model.curves import Curves
from gpuagg.model.function import Function
from gpuagg.model.grid import Grid
from gpuagg.model.model import TOTAL_MASS
from gpuagg.model.parser import parse
from gpuagg.schemes.equation import total_flux
from gpuagg.store.layout import CHOICES, Tiling, shape_of
from gpuagg.study.output import DEFAULT_VARIABLES

_ONE_CHUNK_BYTES = 2**26


def grid_of(result: xr.Dataset) -> Grid:
    dx, x = result.attrs["study"]["grid"]["dx"], result["x"].to_numpy()
    if x.ndim != 1 or not len(x) or (np.abs(np.diff(x) - dx) > dx / 4).any():
        raise GpuaggError("this needs neighbouring cells, from left to right. Select x as one slice, without a step.")
    return Grid(dx, round(x[0] / dx - 0.5), len(x))


def has_walls(result: xr.Dataset) -> bool:
    return result.attrs["study"]["grid"].get("boundary") == "walls"


def is_closed(result: xr.Dataset) -> bool:
    """Whether the window is all that there is: between walls, or a ring."""
    return "boundary" in result.attrs["study"]["grid"]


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
    """The variable with chunks in which `to_zarr` can write any selection of it, whose Dask chunks may end anywhere."""
    if variable.chunks and any(len(sizes) > 1 for sizes in variable.chunks):
        variable.encoding = {"chunks": tuple(1 if len(sizes) > 1 else sizes[0] for sizes in variable.chunks)}
    return variable


def with_primitive(result: xr.Dataset) -> xr.Dataset:
    """The result with v, which is worked out when it is used. That takes u from the window's left end on."""
    if "u" not in result or "v" in result or result["u"].dims[-1:] != ("x",):
        return result
    window = result.attrs["study"]["grid"]
    centres = window["domain"][0] + window["dx"] * (np.arange(result.sizes["x"]) + 0.5)
    if (np.abs(result["x"].to_numpy() - centres) > window["dx"] / 4).any():
        return result
    import dask.array

    u = result["u"].data
    if not isinstance(u, dask.array.Array):
        # Choosing the chunks takes longer than a small run does.
        chunks = -1 if u.nbytes <= _ONE_CHUNK_BYTES else (*["auto"] * (u.ndim - 1), -1)
        u = dask.array.from_array(u, chunks=chunks, name=False)
    last, dx = u.ndim - 1, result.attrs["study"]["grid"]["dx"]
    v = u.rechunk({last: -1}).map_blocks(partial(np.cumsum, axis=last, dtype=float), meta=np.empty((0,) * u.ndim)) * dx
    attributes = {"long_name": "mass to the left of the cell's right edge"}
    return result.assign(v=ready_to_copy(xr.Variable(result["u"].dims, v, attributes)))


def with_diagnostics(result: xr.Dataset, unchunked: xr.DataArray, tiling: Tiling) -> xr.Dataset:
    """Add the diagnostics to a store that has none. They are worked out from its `unchunked` u when they are used."""
    import dask
    import dask.array

    missing = {name: CHOICES[name] for name in DEFAULT_VARIABLES if name not in result.variables}
    parts: dict[str, list[dask.array.Array]] = {name: [] for name in missing}
    for first in range(0, result.sizes["member"], tiling.batch):
        u = unchunked.isel(member=slice(first, first + tiling.batch))
        found = dask.delayed(_Diagnosis(u, result.attrs, grid_of(result), tiling.chunk[1]), name="diagnose")()
        for name, variable in missing.items():
            parts[name].append(dask.array.from_delayed(found[name], shape_of(variable, *u.shape), float))
    return result.assign(
        {
            name: (variable.dimensions, dask.array.concatenate(parts[name]), variable.attributes)
            for name, variable in missing.items()
            # In such a store, a swept parameter may be named "group".
            if set(variable.dimensions).isdisjoint(result.attrs["swept"])
        }
    )


@dataclass(frozen=True, eq=False)
class _Diagnosis:
    """The task that works out the diagnostics of some members from their `u`."""

    u: xr.DataArray
    attributes: Mapping[str, Any]
    grid: Grid
    times_at_once: int

    def __call__(self) -> dict[str, Floats]:
        u, times = self.u, self.u["time"].to_numpy()
        mass = u[:, 0].to_numpy().sum(axis=1) * self.grid.dx
        swept = {name: u[name].to_numpy() for name in self.attributes["swept"]}
        flux = total_flux(*curves_of(self.attributes["study"], swept, mass), round_off_removed(mass, 1e-12))
        request = Request.of(self.grid, False, DEFAULT_VARIABLES)
        diagnoser = Diagnoser(request, DEFAULT_VARIABLES, times, BorderFlux(flux, self.grid.dx))
        parts = []
        for first in range(0, len(times), self.times_at_once):
            part = slice(first, first + self.times_at_once)
            table = measure_densities(compiled_if_possible, request, u[:, part].to_numpy(), times[part], mass[:, None])
            parts.append(diagnoser.add_times(first, table))
        return {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]} | diagnoser.totals()
