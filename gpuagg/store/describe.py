"""The facts that `gpuagg info` gives."""

from typing import Any

import numpy as np

from gpuagg.status import Status
from gpuagg.store.inventory import take_inventory
from gpuagg.store.layout import FORMAT_KEY, results_of
from gpuagg.store.location import Location, locate
from gpuagg.store.skeleton import Skeleton


def describe(store: Location, thorough: bool) -> dict[str, Any]:
    """Damaged members count as pending."""
    folder = locate(store)
    skeleton = Skeleton.load(folder, store)
    codes, damaged, faults, coordinates = take_inventory(folder, skeleton, thorough)
    counts = np.bincount(codes, minlength=len(Status))
    (members,), (times,), (cells,) = (skeleton.coordinates[name].shape for name in ("member", "time", "x"))
    swept = {name: values for name in skeleton.attributes["swept"] if (values := coordinates[name]) is not None}
    return {
        "format_version": skeleton.attributes[FORMAT_KEY],
        "members": members,
        "done": int(counts[Status.DONE]),
        "pending": int(counts[Status.PENDING]),
        "failed": int(counts[Status.DONE + 1 :].sum()),
        "failures": {
            status.label: {"members": int(counts[status]), "first": int(np.argmax(codes == status))}
            for status in Status
            if status > Status.DONE and counts[status]
        },
        **({"damage": {"members": int(damaged.sum()), "files": faults}} if faults else {}),
        "times": times,
        "cells": cells,
        "variables": list(results_of(skeleton.attributes["study"])),
        "swept": {name: {"min": float(values.min()), "max": float(values.max())} for name, values in swept.items()},
        "bytes": folder.size(),
        **{key: skeleton.attributes[key] for key in ("backend", "software", "study")},
    }
