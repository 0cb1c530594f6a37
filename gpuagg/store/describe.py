"""The facts that `gpuagg info` gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuagg.arrays import Integers
from gpuagg.status import Status
from gpuagg.store.inventory import take_inventory
from gpuagg.store.layout import FORMAT_KEY, results_of
from gpuagg.store.location import Location, locate
from gpuagg.store.skeleton import Skeleton, unreadable


def describe(store: Location, thorough: bool) -> dict[str, Any]:
    """Damaged members count as pending."""
    folder = locate(store)
    if (skeleton := Skeleton.load(folder, store)) is None:
        return _describe_copy(store) | {"bytes": folder.size()}
    try:
        inventory, attributes = take_inventory(folder, skeleton, thorough), skeleton.attributes
    except OSError as error:
        raise unreadable(store, error) from None
    damage = {"members": int(inventory.damaged.sum()), "files": inventory.faults}
    return {
        **_members(inventory.status, np.arange(len(inventory.status)), attributes, inventory.coordinates),
        **({"damage": damage} if inventory.faults else {}),
        "times": skeleton.coordinates["time"].shape[0],
        "cells": skeleton.grid.cells,
        "variables": list(results_of(attributes["study"])),
        "bytes": folder.size(),
    }


def _describe_copy(store: Location) -> dict[str, Any]:
    from gpuagg.store.arranging import as_ensemble
    from gpuagg.store.reader import open_unchunked, reading

    stored = open_unchunked(store)
    with reading():
        result = as_ensemble(stored.drop_vars([name for name in stored.data_vars if name != "status"]))
        codes, swept = result["status"].to_numpy(), {name: result[name].to_numpy() for name in result.attrs["swept"]}
    return {
        **_members(codes, result["member"].to_numpy(), result.attrs, swept),
        "copy": True,
        "times": result.sizes["time"],
        "cells": result["x"].size,
        "variables": list(stored.data_vars),
    }


def _members(
    codes: Integers, numbers: Integers, attributes: Mapping[str, Any], values: Mapping[str, np.ndarray | None]
) -> dict[str, Any]:
    counts = np.bincount(codes, minlength=len(Status))
    swept = {name: column for name in attributes["swept"] if (column := values[name]) is not None and len(column)}
    return {
        "format_version": attributes[FORMAT_KEY],
        "members": len(codes),
        "done": int(counts[Status.DONE]),
        "pending": int(counts[Status.PENDING]),
        "failed": int(counts[Status.DONE + 1 :].sum()),
        "failures": {
            status.label: {"members": int(counts[status]), "first": int(numbers[np.argmax(codes == status)])}
            for status in Status
            if status > Status.DONE and counts[status]
        },
        "swept": {name: {"min": float(column.min()), "max": float(column.max())} for name, column in swept.items()},
        **{key: attributes[key] for key in ("backend", "software", "study")},
    }
