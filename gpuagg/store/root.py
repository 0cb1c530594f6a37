"""The file at the top of a store, which has its study and the metadata of all its arrays.

Zarr's tools rewrite that file when they add a variable, and may drop its attributes or bring another result's. So
gpuagg keeps a backup, inside an array's folder, where those tools neither see it nor copy it.
"""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from gpuagg.store.array import layout_in
from gpuagg.store.folder import Folder, Withheld, read
from gpuagg.store.layout import FORMAT_KEY, FORMAT_VERSION

METADATA, BACKUP = "zarr.json", "member/gpuagg.json"

_OWN_ATTRIBUTES = (FORMAT_KEY, "study", "swept", "sweep_checksum", "window", "backend", "software", "initial_points")


class Root(NamedTuple):
    """A root file's `attributes`, and the metadata of each array as `nodes`."""

    attributes: dict[str, Any]
    nodes: dict[str, Any]

    @classmethod
    def read(cls, folder: Folder, key: str = METADATA) -> "Root":
        """The root in this file. It is empty where the file is missing or damaged."""
        found = metadata_of(folder, key)
        return cls(_table(found, "attributes"), _table(_table(found, "consolidated_metadata"), "metadata"))

    @property
    def version(self) -> int:
        """The format's version, or 0 without gpuagg's mark."""
        version = self.attributes.get(FORMAT_KEY)
        return version if isinstance(version, int) else 0

    @property
    def own_attributes(self) -> dict[str, Any]:
        return {name: value for name, value in self.attributes.items() if name in _OWN_ATTRIBUTES}

    def encode(self) -> bytes:
        consolidated = {"kind": "inline", "must_understand": False, "metadata": self.nodes}
        group = {"zarr_format": 3, "node_type": "group", "attributes": self.attributes}
        return json.dumps(group | {"consolidated_metadata": consolidated}, indent=1).encode()


def own_root(folder: Folder) -> Root | None:
    """A store's root, with what others have added. It is None for a copy by xarray, although that has gpuagg's mark."""
    root = Root.read(folder)
    if root.version > FORMAT_VERSION:
        return root
    try:
        backup = Root.read(folder, BACKUP)
    except PermissionError as error:
        # A copy and an old store have no backup, and a root with its mark needs none.
        if not (root.version or isinstance(error, Withheld)):
            raise
        backup = Root({}, {})
    if not backup.version:
        has_own_layout = all(layout_in(root.nodes.get(name, {})) for name in ("member", "status"))
        return root if root.version and has_own_layout else None
    if root.version and all(root.nodes.get(name) == node for name, node in backup.nodes.items()):
        return root
    if any(layout_in(root.nodes.get(name, node)) != layout_in(node) for name, node in backup.nodes.items()):
        return None
    theirs = {name: value for name, value in root.attributes.items() if name not in _OWN_ATTRIBUTES}
    added = {name: node for name, node in root.nodes.items() if name not in backup.nodes}
    return Root(backup.attributes | theirs, backup.nodes | added)


def is_rewritten(folder: Folder) -> bool:
    """Whether Zarr has written to the store since gpuagg last did. It adds this key to every array that it lists."""
    return "storage_transformers" in Root.read(folder).nodes.get("status", {})


def metadata_of(folder: Folder, key: str) -> dict[str, Any]:
    """The metadata in a file, which is empty if the file is missing or is not metadata."""
    try:
        found = json.loads(read(folder, key) or b"")
    except (ValueError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}


def _table(parent: Mapping[str, Any], key: str) -> dict[str, Any]:
    return table if isinstance(table := parent.get(key), dict) else {}
