"""The checkpoint of a batch under way, in a folder of its own within the store.

One zip archive has the state, and is replaced each time. The files that the batch is writing only grow, so each time
adds just their new bytes, as pieces that the archive lists with their checksums.
"""

import hashlib
import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from typing import BinaryIO, NamedTuple

import numpy as np
from google_crc32c import value as crc32c
from numcodecs import blosc

from gpuagg.arrays import State
from gpuagg.store.array import compressed
from gpuagg.store.folder import Folder, read, write
from gpuagg.store.lock import Claim

PREFIX = ".checkpoint-"

_ARCHIVE, _MANIFEST = "state.zip", "manifest.json"
_BYTES_A_PIECE = 2**25

# The archive ends with a digest of its contents, as its comment.
_MARK_BYTES = 16


class _Piece(NamedTuple):
    key: str
    start: int
    stop: int
    checksum: int

    @property
    def name(self) -> str:
        return f"{self.key.replace('/', '.')}.{self.start}-{self.stop}"


class _Saved(Mapping[str, np.ndarray]):
    """A saved state, each of whose arrays is decompressed when it is asked for."""

    def __init__(self, archive: zipfile.ZipFile, arrays: Mapping[str, tuple[str, list[int]]]) -> None:
        self._archive, self._arrays = archive, arrays

    def __getitem__(self, name: str) -> np.ndarray:
        dtype, shape = self._arrays[name]
        values = np.empty(shape, dtype)
        if values.size:
            blosc.decompress(self._archive.read(name), values.reshape(-1).view(np.uint8))
        return values

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)


class Checkpoint:
    """One batch's checkpoint. A saved one with another `signature` is of no use."""

    def __init__(self, claim: Claim, batch: int, signature: str) -> None:
        self._claim, self._folder, self._signature = claim, claim.folder, signature
        self._place, self._exists = f"{PREFIX}{batch}", False
        self._pieces: list[_Piece] = []

    def load(self) -> State | None:
        """The saved state, or None if there is none or any part of it is torn."""
        if (data := read(self._folder, f"{self._place}/{_ARCHIVE}")) is None:
            return None
        self._exists = True
        try:
            archive = zipfile.ZipFile(io.BytesIO(data))
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["signature"] != self._signature:
                return None
            for name in manifest["arrays"]:
                archive.read(name)
        # Damage to an archive's headers raises errors of many kinds.
        except Exception:
            return None
        pieces = [_Piece(*piece) for piece in manifest["pieces"]]
        if any(crc32c(read(self._folder, self._key(piece)) or b"") != piece.checksum for piece in pieces):
            return None
        self._pieces = pieces
        return _Saved(archive, manifest["arrays"])

    def refill(self, files: Mapping[str, BinaryIO]) -> None:
        """Write into the open files the bytes that they had when the state of `load` was saved."""
        for piece in self._pieces:
            files[piece.key].write(self._folder.whole(self._key(piece)))

    def save(self, state: State, files: Mapping[str, BinaryIO]) -> None:
        self._claim.require()
        self._exists = True
        outdated = [piece for piece in self._pieces if piece.key not in files]
        self._pieces = [piece for piece in self._pieces if piece.key in files]
        for key, file in files.items():
            self._add_pieces(key, file)
        arrays = {name: (values.dtype.str, values.shape) for name, values in state.items()}
        manifest = {"signature": self._signature, "arrays": arrays, "pieces": self._pieces}
        with self._folder.writing(f"{self._place}/{_ARCHIVE}") as file, zipfile.ZipFile(file, "w") as archive:
            archive.writestr(_MANIFEST, json.dumps(manifest))
            for name, values in state.items():
                archive.writestr(name, _packed(values))
            checksums = repr([entry.CRC for entry in archive.infolist()])
            archive.comment = hashlib.sha256(checksums.encode()).hexdigest()[:_MARK_BYTES].encode()
        for piece in outdated:
            self._folder.delete(self._key(piece))

    def delete(self) -> None:
        if self._exists:
            self._folder.delete(self._place)
        self._exists, self._pieces = False, []

    def _key(self, piece: _Piece) -> str:
        return f"{self._place}/{piece.name}"

    def _add_pieces(self, key: str, file: BinaryIO) -> None:
        start = file.seek(max((piece.stop for piece in self._pieces if piece.key == key), default=0))
        while data := file.read(_BYTES_A_PIECE):
            piece = _Piece(key, start, start + len(data), crc32c(data))
            write(self._folder, self._key(piece), data)
            self._pieces.append(piece)
            start = piece.stop


def mark_of(folder: Folder, place: str) -> bytes | None:
    """The digest of the checkpoint in this subfolder, or None if none is complete."""
    return read(folder, f"{place}/{_ARCHIVE}", slice(-_MARK_BYTES, None))


def _packed(values: np.ndarray) -> bytes:
    flat = np.ascontiguousarray(values).reshape(-1)
    return compressed(flat if flat.dtype.kind in "iuf" else flat.view(np.uint8)) if flat.size else b""
