"""A result as one compressed netCDF-4 file, written a few members at a time."""

import json
import math
from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr

from gpuagg.errors import GpuaggError
from gpuagg.store.arranging import by_member
from gpuagg.store.export import replacing

# The values in a chunk of the file, and those that are read from the store at once.
_VALUES_A_CHUNK, _VALUES_AT_ONCE = 2**16, 2**23


def write_netcdf(result: xr.Dataset, path: Path) -> None:
    """Write what is stored. v is left out, since it is the running sum of `u dx`."""
    try:
        import netCDF4
    except ImportError:
        raise GpuaggError("a netCDF file needs the extra [netcdf]: pip install 'gpuagg[netcdf]'.") from None
    result = by_member(result).drop_vars("v", errors="ignore")
    with replacing(path) as partial:
        try:
            with netCDF4.Dataset(partial, "w") as file:
                file.setncatts(_plain(result.attrs))
                for dimension, size in result.sizes.items():
                    file.createDimension(str(dimension), size)
                for name, variable in result.variables.items():
                    written = file.createVariable(
                        str(name),
                        variable.dtype.name if variable.dtype.kind in "iuf" else variable.dtype,
                        tuple(map(str, variable.dims)),
                        compression="zlib" if variable.ndim else None,
                        complevel=2,
                        chunksizes=_block(variable.shape, _VALUES_A_CHUNK) or None,
                        fill_value=np.nan if variable.dtype.kind == "f" and name in result.data_vars else False,
                    )
                    written.setncatts(_plain(variable.attrs) | _coordinates_of(result, str(name)))
                    for block in _blocks(variable.shape):
                        written[block] = variable[block].to_numpy()
        except RuntimeError as error:
            raise GpuaggError(f"cannot write {path}: {error}.") from None


def _plain(attributes: Mapping[object, object]) -> dict[str, object]:
    """The attributes in netCDF's types. A table, such as the study, or a list of names becomes JSON."""

    def is_plain(value: object) -> bool:
        return isinstance(value, str) or (np.asarray(value).size > 0 and np.asarray(value).dtype.kind in "iuf")

    return {
        str(name): value
        if not isinstance(value, Mapping) and is_plain(value)
        else json.dumps(value, ensure_ascii=False)
        for name, value in attributes.items()
    }


def _coordinates_of(result: xr.Dataset, name: str) -> dict[str, object]:
    """The attribute by which readers know that the swept parameters label the members."""
    labels = [str(label) for label in result[name].coords if label not in result.dims]
    return {"coordinates": " ".join(labels)} if labels and name in result.data_vars else {}


def _block(shape: tuple[int, ...], most_values: int) -> list[int]:
    """The shape of a block of at most so many values, which is whole along the last dimensions."""
    lengths: list[int] = []
    for size in reversed(shape):
        lengths.insert(0, max(min(size, most_values // math.prod(lengths)), 1))
    return lengths


def _blocks(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Blocks of whole chunks that cover an array."""
    chunk = _block(shape, _VALUES_A_CHUNK)
    counts = [math.ceil(size / length) for size, length in zip(shape, chunk, strict=True)]
    chunks_at_once = _block(tuple(counts), _VALUES_AT_ONCE // math.prod(chunk))
    steps = [count * length for count, length in zip(chunks_at_once, chunk, strict=True)]
    along = (
        [slice(i, min(i + step, size)) for i in range(0, size, step)] for size, step in zip(shape, steps, strict=True)
    )
    return product(*along)
