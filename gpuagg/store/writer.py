"""Create a store, and write a batch's results into it."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.errors import ContainsArrayError

from gpuagg.arrays import Floats
from gpuagg.errors import GpuaggError
from gpuagg.store.layout import RESULTS, Contents, Tiling
from gpuagg.store.location import clear

_COORDINATE_CHUNK = 2**17
_CODECS = (BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec())


def create(path: Path, contents: Contents, tiling: Tiling) -> None:
    """A store with every member pending, in place of the one at `path` if there is one.

    Its metadata never changes afterwards, so it can be read during the run.
    """
    try:
        clear(path)
        _create(path, contents, tiling)
    except ContainsArrayError:
        clear(path)
        raise GpuaggError(
            f"the file system of {path} ignores letter case, and a swept parameter's name differs only in case "
            "from another one, or from a variable of the store. Rename it."
        ) from None
    except OSError as error:
        raise GpuaggError(f"cannot create a store at {path}: {error}.") from None


def _create(path: Path, contents: Contents, tiling: Tiling) -> None:
    group = zarr.open_group(path, mode="a", zarr_format=3, attributes=contents.attributes)
    for name, (dimension, values) in contents.coordinates.items():
        chunks = (min(len(values), _COORDINATE_CHUNK),)
        fill = np.nan if values.dtype.kind == "f" else -1
        group.create_array(
            name,
            data=values,
            chunks=chunks,
            fill_value=fill,
            compressors=_CODECS,
            dimension_names=(dimension,),
        )
    swept = {"coordinates": " ".join(contents.attributes["swept"])} if contents.attributes["swept"] else {}
    for name, variable in RESULTS.items():
        cuts: dict[str, Any] = {"shards": tiling.shard, "chunks": tiling.chunk}
        group.create_array(
            name,
            shape=contents.shape(variable),
            dtype=variable.dtype,
            fill_value=variable.fill,
            compressors=_CODECS,
            dimension_names=variable.dimensions,
            attributes=variable.attributes | swept,
            # Dots in place of slashes keep it to one file a shard, with no folders.
            chunk_key_encoding={"name": "default", "separator": "."},
            **(cuts if name == "u" else {"chunks": (tiling.batch,)}),
        )
    with warnings.catch_warnings():
        # Zarr calls this an extension of version 3, but xarray warns on opening a store without it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        zarr.consolidate_metadata(path)


class BatchWriter:
    """Writes the files of one batch of members, which no other task touches."""

    def __init__(self, path: Path, members: range) -> None:
        if not (path / "zarr.json").exists():
            raise OSError(f"a worker cannot see the store at {path}; put it on a file system that all workers share")
        self._path = path
        self._members = slice(members.start, members.stop)

    def write_density(self, first_time: int, u: Floats) -> None:
        self._array("u")[self._members, first_time : first_time + u.shape[1]] = u

    def finish(self, results: Mapping[str, np.ndarray]) -> None:
        for name in RESULTS:
            if name in results:
                self._array(name)[self._members] = results[name]

    def _array(self, name: str) -> zarr.Array:
        return zarr.open_array(self._path / name, mode="r+", zarr_format=3)
