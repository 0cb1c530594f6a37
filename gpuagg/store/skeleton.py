"""A store's metadata. The root file has a copy of every array's, from which those can be restored."""

import json
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuagg.errors import GpuaggError
from gpuagg.schemes.grid import Grid
from gpuagg.store.array import Array
from gpuagg.store.folder import Folder, read
from gpuagg.store.layout import FORMAT_KEY, FORMAT_VERSION, POINT_COORDINATES, Contents, Tiling, results_of

METADATA = "zarr.json"

_COORDINATE_CHUNK = 2**17


@dataclass(frozen=True)
class Skeleton:
    attributes: dict[str, Any]
    nodes: dict[str, Any]

    @classmethod
    def of(cls, contents: Contents, tiling: Tiling) -> "Skeleton":
        nodes = {}
        for name, (dimension, values) in contents.coordinates.items():
            fill, chunk = np.nan if values.dtype.kind == "f" else -1, min(len(values), _COORDINATE_CHUNK)
            nodes[name] = Array(name, values.shape, values.dtype.name, fill, (chunk,)).metadata((dimension,), {})
        swept = {"coordinates": " ".join(contents.attributes["swept"])} if contents.attributes["swept"] else {}
        for name, variable in contents.results.items():
            shape = contents.shape(variable)
            array = Array(name, shape, variable.dtype, variable.fill, *tiling.cuts(variable, shape))
            nodes[name] = array.metadata(variable.dimensions, variable.attributes | swept)
        return cls(contents.attributes, json.loads(json.dumps(nodes)))

    @classmethod
    def load(cls, folder: Folder, shown: object) -> "Skeleton":
        """`shown` is the store as the user named it."""
        try:
            root = root_of(folder)
            if root is None:
                found = folder.names() or os.path.exists(folder.address)
                raise GpuaggError(f"{shown} is not a gpuagg store." if found else f"there is no store at {shown}.")
        except OSError as error:
            raise GpuaggError(f"cannot read {shown}: {error}.") from None
        if (version := root["attributes"][FORMAT_KEY]) > FORMAT_VERSION:
            raise GpuaggError(
                f"{shown} has format version {version}, and this gpuagg reads up to {FORMAT_VERSION}. Upgrade gpuagg."
            )
        try:
            skeleton = cls(root["attributes"], root["consolidated_metadata"]["metadata"])
            _ = skeleton.coordinates, skeleton.results["status"], skeleton.tiling, skeleton.grid
        except (KeyError, TypeError, ValueError) as error:
            raise GpuaggError(f"{shown} is damaged beyond repair: its {METADATA} lacks {error}.") from None
        return skeleton

    @cached_property
    def coordinates(self) -> dict[str, Array]:
        names = "member", "time", "x", *self.attributes["swept"], *(n for n in POINT_COORDINATES if n in self.nodes)
        return {name: Array.from_metadata(name, self.nodes[name]) for name in names}

    @cached_property
    def results(self) -> dict[str, Array]:
        """In the order of writing. An older store has fewer."""
        names = (
            name for name in results_of(self.attributes["study"]) if name in self.nodes and name not in self.coordinates
        )
        return {name: Array.from_metadata(name, self.nodes[name]) for name in names}

    @property
    def tiling(self) -> Tiling:
        """Without u, as far as the other variables show it."""
        if "u" in self.results:
            return Tiling(self.results["u"].shard, self.results["u"].chunk or ())
        (batch,), cells = self.results["status"].shard, self.grid.cells
        if history := next((array for array in self.results.values() if array.chunk), None):
            return Tiling((*history.shard[:2], cells), (*(history.chunk or ())[:2], cells))
        return Tiling.of(batch, self.coordinates["time"].shape[0], cells)._replace(shard=(batch, 1, cells))

    @property
    def grid(self) -> Grid:
        grid = self.attributes["study"]["grid"]
        return Grid(grid["dx"], round(grid["domain"][0] / grid["dx"]), self.coordinates["x"].shape[0])

    def root(self) -> bytes:
        consolidated = {"kind": "inline", "must_understand": False, "metadata": self.nodes}
        group = {"zarr_format": 3, "node_type": "group", "attributes": self.attributes}
        return json.dumps(group | {"consolidated_metadata": consolidated}, indent=1).encode()


def metadata_of(folder: Folder, key: str = METADATA) -> dict[str, Any]:
    """Empty if the file is missing or is not metadata."""
    try:
        found = json.loads(read(folder, key) or b"")
    except (ValueError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}


def root_of(folder: Folder) -> dict[str, Any] | None:
    """None for anything but a gpuagg store."""
    attributes = (root := metadata_of(folder)).get("attributes")
    return root if isinstance(attributes, dict) and isinstance(attributes.get(FORMAT_KEY), int) else None
