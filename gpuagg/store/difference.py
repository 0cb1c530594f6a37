"""How a study differs from the one in a store, in anything that would change the results."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gpuagg.model.grid import Grid
from gpuagg.store.layout import checksum, initial_points, sweep_checksum
from gpuagg.store.skeleton import Skeleton
from gpuagg.study.checked import CheckedStudy

# These are compared by what they lead to, so a file may be moved or renamed.
_BY_EFFECT = ("grid.domain", "sweep.table", "initial.file", "initial.x", "initial.u")


def differences(study: CheckedStudy, skeleton: Skeleton, coordinates: Mapping[str, np.ndarray | None]) -> list[str]:
    """A line for each difference between a study and a store."""
    lines, theirs = differences_in_keys(study, skeleton.attributes), skeleton.attributes["study"]["grid"]["domain"]
    if domain := study.problem.domain:
        if Grid.covering(domain[0], domain[1], study.problem.dx) != skeleton.grid and "grid.dx" not in str(lines):
            lines.append(_line("grid.domain", theirs, domain))
    elif skeleton.attributes.get("window") == "given":
        lines.append(_line("grid.domain", theirs, None))
    return lines or list(_members(study, skeleton, coordinates))


def differences_in_keys(study: CheckedStudy, attributes: Mapping[str, Any], ignored: tuple[str, ...] = ()) -> list[str]:
    """A line for each key that differs, but for the window, a table of members, and keys with an `ignored` prefix."""
    theirs, ours = dict(_flat(attributes["study"])), dict(_flat(study.brief()))
    lines = [
        _line(key, theirs.get(key), ours.get(key))
        for key in theirs | ours
        if not key.startswith(_BY_EFFECT + ignored) and not same_value(theirs.get(key), ours.get(key))
    ]
    if _checksum_of(initial_points(study)) != _checksum_of(attributes.get("initial_points")):
        lines.append(f"{'initial.file' if 'initial.file' in ours else 'initial'}: the points differ")
    return lines


def _checksum_of(points: Mapping[str, list[float]] | str | None) -> str | None:
    return checksum([points["x"], points["u"]]) if isinstance(points, Mapping) else points


def _members(study: CheckedStudy, skeleton: Skeleton, coordinates: Mapping[str, np.ndarray | None]) -> Iterator[str]:
    swept, (members,) = skeleton.attributes["swept"], skeleton.coordinates["member"].shape
    if members != len(study):
        yield _line("members", members, len(study))
    elif sorted(swept) != sorted(study.sweep.columns):
        yield _line("swept parameters", swept, list(study.sweep.columns))
    elif "grid" in skeleton.attributes["study"].get("sweep", {}) and swept == list(study.sweep.columns):
        return  # The same keys in the same order are the same members, however a release rounds their values.
    elif skeleton.attributes.get("sweep_checksum") != sweep_checksum(study):
        for name, ours in study.sweep.values(range(members)).items():
            if (theirs := coordinates[name]) is None:
                yield f"{name}: the store's values are damaged, and its checksum is not that of this study's"
            # Another processor may round a logarithmic spacing differently.
            elif len(other := np.flatnonzero(~np.isclose(ours, theirs, rtol=1e-14, atol=0))):
                yield _line(f"{name} of member {other[0]}", float(theirs[other[0]]), float(ours[other[0]]))


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        yield from _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def same_value(one: object, other: object) -> bool:
    """Whether two values of a key are the same, but for any spaces."""
    return "".join(str(one).split()) == "".join(str(other).split())


def _line(key: str, theirs: object, ours: object) -> str:
    theirs, ours = ("none" if value is None else f"{value!r:.200}" for value in (theirs, ours))
    return f"{key}: the store has {theirs}, this study has {ours}"
