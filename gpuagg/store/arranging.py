"""A result's members along one dimension, or along one for each parameter of a grid sweep."""

import math

import numpy as np
import xarray as xr

from gpuagg.errors import GpuaggError
from gpuagg.model.grid import Grid
from gpuagg.status import Status
from gpuagg.store.dataset import ready_to_copy
from gpuagg.store.layout import results_of
from gpuagg.study.sweep import axis_size


def by_parameters(result: xr.Dataset) -> xr.Dataset:
    """The result with a dimension for each parameter. A selection must have every combination of its values."""
    names = result.attrs["swept"]
    axes = (result.attrs["study"].get("sweep") or {}).get("grid")
    if not axes:
        raise GpuaggError("only a grid sweep ([sweep.grid]) has a dimension for each parameter.")
    numbers = result["member"].to_numpy()
    shape = [len(np.unique(index)) for index in np.unravel_index(numbers, [axis_size(axes[name]) for name in names])]
    if not math.prod(shape) == len(numbers) == len(np.unique(numbers)):
        raise GpuaggError(
            f"these {len(numbers):,} members are not a whole grid. Arrange the result by parameters first, and then "
            "select from it."
        )
    if (np.diff(numbers) < 0).any():
        result = result.isel(member=np.argsort(numbers))

    arranged = _reshaped(result, ("member",), dict(zip(names, shape, strict=True)))
    for i, name in enumerate(names):
        values = np.moveaxis(arranged[name].to_numpy(), i, 0).reshape(shape[i], -1)[:, 0]
        arranged[name] = xr.Variable(name, values, result[name].attrs)
    return _dataset(arranged, result)


def by_member(result: xr.Dataset) -> xr.Dataset:
    """The result, or a selection of it, with the one dimension `member` for its members."""
    if "study" not in result.attrs or "member" not in result.coords:
        raise GpuaggError(
            "this dataset is not a result of gpuagg.run or gpuagg.open, or has lost its attributes or its members."
        )
    numbers = result["member"]
    if "status" in result and result["status"].dtype.kind == "f":
        # xarray's `where` has masked it, maybe along other dimensions too.
        status = result["status"].fillna(Status.PENDING).max(set(result["status"].dims) - set(numbers.dims))
        result = result.assign(status=status.astype(np.int8).compute())
    if numbers.dims == ("member",):
        return result
    swept = {name: result[name].variable.set_dims(numbers.sizes) for name in result.attrs["swept"]}
    return _dataset(_reshaped(result, tuple(map(str, numbers.dims)), {"member": numbers.size}, swept), result)


def as_ensemble(result: xr.Dataset) -> xr.Dataset:
    """A selection with the dimensions member, time and x, in that order. Without a status, members count as done."""
    result, study = by_member(result), result.attrs["study"]
    if "status" not in result:
        result = result.assign(status=("member", np.full(result.sizes["member"], Status.DONE, np.int8)))
    if "x" not in result.coords:
        start, end = study["grid"]["domain"]
        result = result.assign_coords(x=Grid.covering(start, end, study["grid"]["dx"]).centres)
    if "time" not in result.dims:
        save = study["time"]["save"]
        time = result.coords.get("time", save[-1] if isinstance(save, list) else study["time"]["end"])
        have_a_time = {"v", *(name for name, variable in results_of(study).items() if "time" in variable.dimensions)}
        histories = [name for name in result.data_vars if name in have_a_time]
        result = result.drop_vars("time", errors="ignore")
        result = result.assign({name: result[name].expand_dims("time") for name in histories}).assign_coords(
            time=[float(time)]
        )
    return result.transpose("member", "time", "x", ..., missing_dims="ignore")


def nearest_time(result: xr.Dataset, time: float) -> int:
    """The position of the saved time that is nearest to `time`."""
    times = result["time"].to_numpy()
    if not times[0] - 1e-9 * times[-1] <= time <= times[-1] * (1 + 1e-9):
        raise GpuaggError(f"the time {time:g} is outside the saved ones, {times[0]:g} to {times[-1]:g}.")
    return int(np.abs(times - time).argmin())


def _reshaped(
    result: xr.Dataset, old: tuple[str, ...], new: dict[str, int], replaced: dict[str, xr.Variable] | None = None
) -> dict[str, xr.Variable]:
    """The result's variables with the `new` dimensions in place of the `old` ones.

    If there are none, data gets them too.
    """
    variables = {str(name): variable for name, variable in result.variables.items()} | (replaced or {})
    for name, variable in variables.items():
        of_members = name in result.data_vars or name == "member" or name in (replaced or {})
        if set(old) <= set(variable.dims) and (old or of_members):
            variable = variable.to_base_variable().transpose(*old, ...)
            data = variable.data.reshape(*new.values(), *variable.shape[len(old) :])
            variables[name] = ready_to_copy(xr.Variable((*new, *variable.dims[len(old) :]), data, variable.attrs))
    return variables


def _dataset(variables: dict[str, xr.Variable], like: xr.Dataset) -> xr.Dataset:
    data = {name: variable for name, variable in variables.items() if name in like.data_vars}
    return xr.Dataset(data, {name: variable for name, variable in variables.items() if name not in data}, like.attrs)
