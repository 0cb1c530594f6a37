"""How Zarr and xarray get at a folder, and what keeps them from giving numbers that have gone or changed."""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from contextlib import suppress

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from gpuagg.errors import GpuaggError, warn
from gpuagg.store.copies import COPIES
from gpuagg.store.folder import Folder, Withheld, read
from gpuagg.store.inventory import REPAIR
from gpuagg.store.root import BACKUP, METADATA
from gpuagg.store.skeleton import Skeleton


class FolderStore(Store):
    """A folder as a read-only store of Zarr's. A `root` replaces its own. The `expected` files must be there.

    In a copy, no file is expected, since Zarr leaves out chunks that hold only the fill value. The arrays that are
    `complete` have no such chunk, so a server that withholds one of theirs is an error.
    """

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, folder: Folder, root: bytes | None = None, expected: Collection[str] = ()) -> None:
        super().__init__(read_only=True)
        self._folder, self._root, self._expected = folder, root, expected
        self.complete = {"time", "x"}

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        if key == METADATA and self._root:
            return prototype.buffer.from_bytes(self._root)
        data = await asyncio.to_thread(self._read, key, _span(byte_range))
        if data is None and key in self._expected:
            raise GpuaggError(f"{self._folder.address} is damaged, or is being replaced: {key} is missing. {REPAIR}")
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, byte_range) for key, byte_range in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._read, key, slice(0, 1)) is not None

    def _read(self, key: str, span: slice | None) -> bytes | None:
        try:
            return read(self._folder, key, span)
        except Withheld as refusal:
            if key in self._expected or key.split("/")[0] in self.complete:
                raise
            # The inventory has warned of a store's own files.
            if self._root is None:
                warn(f"{self._folder.address}: {refusal}. Its values read as NaN or 0, as those of an empty chunk do.")
            return None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        if (names := await asyncio.to_thread(self._folder.names, prefix.strip("/"))) is None:
            raise OSError("over HTTP, a copy needs its consolidated metadata")
        for name in sorted(names):
            yield name

    def list(self) -> AsyncIterator[str]:
        raise NotImplementedError

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()


def _span(request: ByteRequest | None) -> slice | None:
    if isinstance(request, RangeByteRequest):
        return slice(request.start, request.end)
    if isinstance(request, OffsetByteRequest):
        return slice(request.offset, None)
    return None if request is None else slice(-request.suffix, None)


class Guard:
    """A check that the folder still holds the store of this `skeleton`, or else the very same copy."""

    def __init__(self, folder: Folder, shown: object, skeleton: Skeleton | None) -> None:
        self._folder, self._shown, self._identity = folder, str(shown), skeleton.identity if skeleton else None
        self._seen = None if skeleton else self._look()

    def __call__(self) -> None:
        if (found := self._look()) == self._seen and found:
            return
        skeleton = Skeleton.load(self._folder, self._shown) if self._identity else None
        if skeleton is None or skeleton.identity != self._identity:
            raise GpuaggError(f"{self._shown} has been replaced or deleted since it was opened. Open it again.")
        self._seen = found

    def _look(self) -> bytes | None:
        if not self._identity:
            return read(self._folder, METADATA) or read(self._folder, ".zattrs")
        with suppress(PermissionError):
            if backup := read(self._folder, BACKUP):
                return backup
        return read(self._folder, METADATA)


class _Guarded(BackendArray):
    def __init__(self, variable: xr.Variable, guard: Callable[[], None]) -> None:
        self._variable, self._guard, self.shape, self.dtype = variable, guard, variable.shape, variable.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        try:
            return self._variable[key].to_numpy()
        except Exception:
            # A download may be to blame, so the next read gets a new one.
            COPIES.forget()
            raise
        finally:
            self._guard()


def guarded(result: xr.Dataset, guard: Callable[[], None]) -> xr.Dataset:
    """The result with the `guard` called after every read, and without encodings, which suit only the whole store."""
    data = {
        name: xr.Variable(array.dims, indexing.LazilyIndexedArray(_Guarded(array.variable, guard)), array.attrs)
        for name, array in result.data_vars.items()
    }
    coordinates = {
        name: xr.Variable(array.dims, array.to_numpy(), array.attrs) for name, array in result.coords.items()
    }
    return xr.Dataset(data, coordinates, result.attrs)
