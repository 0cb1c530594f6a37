"""One Zarr array as files: its metadata, and the encoding and checking of its chunks and shards.

The Zarr library reads these. It does not write them, because it would hold a whole shard in memory several times
over, and cannot check one without decompressing it.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, BinaryIO

import numpy as np
from google_crc32c import value as crc32c
from numcodecs import blosc

_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_CHECKSUM = {"name": "crc32c"}
_NO_CHUNK = 2**64 - 1

# With dots in place of slashes, an array needs no folders.
_KEYS = {"name": "default", "configuration": {"separator": "."}}

_BYTES_A_READ = 2**23

Shape = tuple[int, ...]

# It gives these bytes of one file.
Fetch = Callable[[slice], bytes]


@dataclass(frozen=True)
class Array:
    """One array of a store. Each of its files holds a `shard`, which is cut into chunks unless `chunk` is None."""

    name: str
    shape: Shape
    dtype: str
    fill: float
    shard: Shape
    chunk: Shape | None = None

    @classmethod
    def from_metadata(cls, name: str, metadata: dict[str, Any]) -> "Array":
        chunk = metadata["codecs"][0].get("configuration", {}).get("chunk_shape")
        shard = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        dtype, fill = metadata["data_type"], float(metadata["fill_value"])
        return cls(name, tuple(metadata["shape"]), dtype, fill, shard, chunk and tuple(chunk))

    def metadata(self, dimensions: tuple[str, ...], attributes: dict[str, Any]) -> dict[str, Any]:
        size = np.dtype(self.dtype).itemsize
        compression = {"typesize": size, "cname": "lz4", "clevel": 5, "shuffle": "shuffle", "blocksize": 0}
        codecs: list[Mapping[str, object]] = [_BYTES, {"name": "blosc", "configuration": compression}, _CHECKSUM]
        if self.chunk:
            index = {"index_codecs": [_BYTES, _CHECKSUM], "index_location": "end"}
            sharding = {"chunk_shape": self.chunk, "codecs": codecs, **index}
            codecs = [{"name": "sharding_indexed", "configuration": sharding}]
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype,
            "fill_value": "NaN" if math.isnan(self.fill) else int(self.fill),
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.shard}},
            "chunk_key_encoding": _KEYS,
            "codecs": codecs,
            "dimension_names": dimensions,
            "attributes": attributes,
        }

    @property
    def files(self) -> Shape:
        """The number of files along each dimension."""
        return tuple(math.ceil(size / step) for size, step in zip(self.shape, self.shard, strict=True))

    @property
    def chunks_in_shard(self) -> Shape:
        return tuple(size // step for size, step in zip(self.shard, self.chunk or self.shard, strict=True))

    def key(self, *position: int) -> str:
        """The key of the file at this position. Dimensions that are left out have one file."""
        padded = (*position, *(0,) * (len(self.shape) - len(position)))
        return f"{self.name}/{'.'.join(['c', *map(str, padded)])}"

    def keys(self, first: int) -> Iterator[str]:
        """The keys of the files at this position along the first dimension."""
        return (self.key(first, *rest) for rest in product(*map(range, self.files[1:])))

    def encode(self, values: np.ndarray) -> bytes:
        """The bytes of one chunk that has these values."""
        return _with_checksum(compressed(self.filled(self.empty_chunk(), values)))

    def filled(self, chunk: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Fill the chunk with these values, and with the fill value where it overhangs the array."""
        if values.shape != chunk.shape:
            chunk[:] = self.fill
        chunk[tuple(map(slice, values.shape))] = values
        return chunk

    def blank_file(self) -> bytes:
        if self.chunk:
            return _with_checksum(np.full((*self.chunks_in_shard, 2), _NO_CHUNK, "<u8").tobytes())
        return self.encode(np.full(self.shard, self.fill, self.dtype))

    def empty_chunk(self) -> np.ndarray:
        return np.empty(self.chunk or self.shard, np.dtype(self.dtype).newbyteorder("<"))

    def decode(self, data: bytes | None) -> np.ndarray | None:
        """The values of one chunk, or None if it is missing or damaged."""
        if data is None or not _checksum_holds(data):
            return None
        values = np.frombuffer(blosc.decompress(data[:-4]), np.dtype(self.dtype).newbyteorder("<"))
        shape = self.chunk or self.shard
        return values.reshape(shape) if values.size == math.prod(shape) else None

    def row(self, fetch: Fetch, first: int, second: int) -> np.ndarray:
        """Read `[first, second, :]` from a shard of three dimensions."""
        chunk, index = self.chunk or (), self._index(fetch)
        places = [] if index is None else index[first // chunk[0], second // chunk[1]].tolist()
        decoded = (self.decode(fetch(slice(start, start + length))) for start, length in places)
        parts = [part for part in decoded if part is not None]
        if len(parts) < self.chunks_in_shard[2]:
            raise OSError(f"a file of {self.name} is corrupt")
        return np.concatenate([part[first % chunk[0], second % chunk[1]] for part in parts])

    def is_intact(self, fetch: Fetch) -> bool:
        if not self.chunk:
            return _checksum_holds(fetch(slice(0, None)))
        if (index := self._index(fetch)) is None:
            return False
        offset, window = 0, b""
        for start, length in sorted(place for place in index.reshape(-1, 2).tolist() if place[0] != _NO_CHUNK):
            if start + length > offset + len(window):
                offset, window = start, fetch(slice(start, start + max(length, _BYTES_A_READ)))
            if not _checksum_holds(window[start - offset : start - offset + length]):
                return False
        return True

    def _index(self, fetch: Fetch) -> np.ndarray | None:
        """The start and the length of each chunk in a shard; None if they are damaged."""
        length = 16 * math.prod(self.chunks_in_shard) + 4
        index = fetch(slice(-length, None))
        if len(index) < length or not _checksum_holds(index):
            return None
        return np.frombuffer(index[:-4], "<u8").reshape(*self.chunks_in_shard, 2)


def layout_in(metadata: dict[str, Any]) -> tuple[object, ...] | None:
    """What decides an array's files, in any writer's words. None unless it is as `Array` would have it."""
    try:
        array = Array.from_metadata("", metadata)
        codecs = metadata["codecs"][0]["configuration"]["codecs"] if array.chunk else metadata["codecs"]
        names = [codec["name"] for codec in codecs]
        is_ours = metadata["chunk_key_encoding"] == _KEYS and names == ["bytes", "blosc", "crc32c"]
    except (LookupError, TypeError, ValueError, AttributeError):
        return None
    return (array.shape, array.dtype, array.shard, array.chunk) if is_ours else None


class Shard:
    """A shard that is being written. Chunks go to the end of the `file` as they come, and the `index` last."""

    def __init__(self, array: Array, file: BinaryIO) -> None:
        self._array, self.file, self._room = array, file, array.empty_chunk()
        self.index = np.full((*array.chunks_in_shard, 2), _NO_CHUNK, "<u8")

    def add(self, row: int, values: np.ndarray) -> None:
        """Write all chunks at the position `row` along the second dimension."""
        chunk, length = self._room.shape, self.file.tell()
        counts = [math.ceil(size / step) for size, step in zip(values.shape, chunk, strict=True)]
        for position in np.ndindex(*counts):
            part = tuple(slice(i * step, (i + 1) * step) for i, step in zip(position, chunk, strict=True))
            data = compressed(self._array.filled(self._room, values[part]))
            # To join the two would copy the chunk while the GIL is held.
            written = self.file.write(data) + self.file.write(_checksum(data))
            self.index[(position[0], row, *position[2:])] = length, written
            length += written

    def finish(self) -> None:
        self.file.write(_with_checksum(self.index.tobytes()))


def compressed(values: np.ndarray) -> bytes:
    data: bytes = blosc.compress(values, b"lz4", 5, blosc.SHUFFLE)
    return data


def _checksum(data: bytes) -> bytes:
    checksum: int = crc32c(data)
    return checksum.to_bytes(4, "little")


def _with_checksum(data: bytes) -> bytes:
    return data + _checksum(data)


def _checksum_holds(data: bytes) -> bool:
    return len(data) > 4 and _checksum(data[:-4]) == data[-4:]
