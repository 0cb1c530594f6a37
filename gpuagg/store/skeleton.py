"""A store's metadata. The root file has a copy of every array's, from which those can be restored."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuagg.errors import GpuaggError
from gpuagg.model.grid import Grid
from gpuagg.store.array import Array, layout_in
from gpuagg.store.folder import Folder
from gpuagg.store.layout import FORMAT_VERSION, POINT_COORDINATES, Contents, Tiling, results_of
from gpuagg.store.root import BACKUP, METADATA, Root, metadata_of, own_root

_COORDINATE_CHUNK = 2**17


@dataclass(frozen=True)
class Skeleton:
    """All of a store's metadata. Its `attributes` and `nodes` include those that others have added."""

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
    def load(cls, folder: Folder, shown: object) -> "Skeleton | None":
        """The skeleton in a folder, or None unless gpuagg has laid a store out there.

        `shown` is the user's name for it.
        """
        try:
            if (root := own_root(folder)) is None:
                return None
            if root.version > FORMAT_VERSION:
                raise too_new(shown, root.version)
            skeleton = cls(*root)
            _ = skeleton.coordinates, skeleton.results["status"], skeleton.tiling, skeleton.grid
            return cls(root.attributes, skeleton.own_nodes | skeleton._added_nodes(folder))
        except OSError as error:
            raise unreadable(shown, error) from None
        except (KeyError, TypeError, ValueError) as error:
            if isinstance(error, GpuaggError):
                raise
            raise GpuaggError(f"{shown} is damaged beyond repair: its {METADATA} lacks {error}.") from None

    @cached_property
    def coordinates(self) -> dict[str, Array]:
        names = "member", "time", "x", *self.attributes["swept"], *(n for n in POINT_COORDINATES if n in self.nodes)
        return {name: Array.from_metadata(name, self.nodes[name]) for name in names}

    @cached_property
    def results(self) -> dict[str, Array]:
        """The arrays of the variables, in the order of writing. An older store has fewer."""
        names = (
            name for name in results_of(self.attributes["study"]) if name in self.nodes and name not in self.coordinates
        )
        return {name: Array.from_metadata(name, self.nodes[name]) for name in names}

    @property
    def tiling(self) -> Tiling:
        """The store's tiling. Without u, it is what the other variables show of it."""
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

    @cached_property
    def own_nodes(self) -> dict[str, Any]:
        return {name: self.nodes[name] for name in (*self.coordinates, *self.results)}

    @cached_property
    def identity(self) -> str:
        """A digest that is the same for two stores if their files can stand in for each other."""
        attributes = Root(self.attributes, {}).own_attributes | {"backend": None, "software": None}
        layouts = {name: layout_in(node) for name, node in self.own_nodes.items()}
        return hashlib.sha256(json.dumps([attributes, layouts], sort_keys=True).encode()).hexdigest()

    def root_files(self) -> dict[str, bytes]:
        root = Root(self.attributes, self.nodes)
        return {BACKUP: Root(root.own_attributes, self.own_nodes).encode(), METADATA: root.encode()}

    def _added_nodes(self, folder: Folder) -> dict[str, Any]:
        """The nodes that others have added. The root may have lost them, or not know of them yet."""
        known = {name: node for name, node in self.nodes.items() if name not in self.own_nodes}
        if (present := folder.names()) is None:
            return known
        names = sorted(name for name in present - {METADATA, *self.own_nodes} if not name.startswith("."))
        found = {name: node for name in names if "node_type" in (node := metadata_of(folder, f"{name}/{METADATA}"))}
        return {name: node for name, node in known.items() if name.split("/")[0] in found} | found


def unreadable(shown: object, error: OSError) -> GpuaggError:
    return GpuaggError(f"cannot read {shown}: {error}.")


def too_new(shown: object, version: int) -> GpuaggError:
    return GpuaggError(
        f"{shown} has format version {version}, and this gpuagg reads up to {FORMAT_VERSION}. Upgrade gpuagg."
    )
