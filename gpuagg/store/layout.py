"""What a result holds, in a store or in memory, and how a store is cut into files."""

import hashlib
import math
import platform
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import gpuagg
from gpuagg.diagnostics.catalogue import DIAGNOSTICS
from gpuagg.diagnostics.groups import MOST_GROUPS
from gpuagg.model.grid import Grid
from gpuagg.model.initial import Points
from gpuagg.model.noise import Noisy, without_noise
from gpuagg.status import Status
from gpuagg.store.array import Shape
from gpuagg.study.checked import CheckedStudy
from gpuagg.study.columns import MOST_ROWS_RECORDED
from gpuagg.study.output import DEFAULT_VARIABLES, of_accuracy

FORMAT_KEY = "gpuagg_format"

# A store has the lowest version that can hold it. From 2 on, it may lack u or some diagnostics. From 3 on, it may have
# variables beyond the default ones, noise, or finite volumes.
FORMAT_VERSION = 3

# Older stores and scripts know a backend by another name.
FORMER_BACKEND_NAMES = {"numba": "cpu"}

# No parameter can have these names.
POINT_COORDINATES, _POINT = ("initial.x", "initial.u"), "initial.point"

# The most numbers in one file, and in the times that a batch holds at once.
_SHARD_VALUES = 2**28
_VALUES_AT_ONCE = 2**22

# The usual range of the numbers in a chunk, and the most.
_CHUNK_VALUES = 2**14, 2**16
_LARGE_CHUNK_VALUES = 2**17

# A batch is cut into about so many chunks along the time, and along its members.
_TIME_CHUNKS, _MEMBER_CHUNKS = 10, 32

# About what the diagnostics of one profile take.
_DIAGNOSTIC_VALUES = 128


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    dtype: str
    fill: float
    attributes: dict[str, Any]


def _of_floats(meaning: str, *dimensions: str) -> Variable:
    return Variable(("member", *dimensions), "float64", np.nan, {"long_name": meaning})


# Those that `output.variables` may name.
CHOICES = {
    "u": _of_floats("density", "time", "x"),
    **{name: _of_floats(diagnostic.meaning, *diagnostic.dimensions) for name, diagnostic in DIAGNOSTICS.items()},
}

# Only a study with a tolerance has these.
_ACCURACY = {
    "error_estimate": _of_floats("estimated L1 error of the density over the mass, at the worst saved time"),
    "particles_used": Variable(("member",), "int64", 0, {"long_name": "number of particles"}),
    "cells_used": Variable(("member",), "int64", 0, {"long_name": "number of cells that were solved on"}),
}

_STATUS_ATTRIBUTES = {
    "long_name": "status",
    "flag_values": [int(status) for status in Status],
    "flag_meanings": " ".join(status.label for status in Status),
}

_ALWAYS = {
    "dt": _of_floats("longest step taken"),
    "steps": Variable(("member",), "int64", 0, {"long_name": "number of steps taken"}),
    "status": Variable(("member",), "int8", int(Status.PENDING), _STATUS_ATTRIBUTES),
}


def integrals_of(study: Mapping[str, Any]) -> dict[str, str | float]:
    """The formula of each integral among a study's keys."""
    return dict(study.get("output", {}).get("integrals", {}))


def results_of(study: Mapping[str, Any]) -> dict[str, Variable]:
    """The variables for a study's keys, in the order of writing.

    Status is last, so that a member is never done before its data is there.
    """
    output = study.get("output", {})
    solver = study.get("solver", {})
    results = {name: _ACCURACY[name] for name in of_accuracy(solver["scheme"])} if solver.get("tolerance") else {}
    results |= {name: CHOICES[name] for name in CHOICES if name in output.get("variables", DEFAULT_VARIABLES)}
    if "u" in results:
        results["u"] = results["u"]._replace(dtype=output.get("precision", "float64"))
    results |= {name: _of_floats(f"integral of {formula}", "time") for name, formula in integrals_of(study).items()}
    return results | _ALWAYS


def summaries_of(study: Mapping[str, Any]) -> list[str]:
    """The variables that are one number for a member at a time, with the diagnostics first."""
    results = results_of(study)
    names = [name for name, variable in results.items() if set(variable.dimensions) <= {"member", "time"}]
    return sorted((name for name in names if name != "status"), key=lambda name: name in _ACCURACY)


def _format_of(study: CheckedStudy) -> int:
    output = study.keys.output
    if study.problem.scheme == "finite_volume" or isinstance(study.problem.model.initial, Noisy):
        return 3
    if output is None:
        return 1
    return 3 if output.integrals or not set(output.variables) <= set(DEFAULT_VARIABLES) else 2


def shape_of(variable: Variable, members: int, times: int, cells: int) -> Shape:
    sizes = {"member": members, "time": times, "x": cells, "group": MOST_GROUPS}
    return tuple(sizes[dimension] for dimension in variable.dimensions)


@dataclass(frozen=True)
class Contents:
    """All of a result that is known before the run. A coordinate is its dimension and its values."""

    coordinates: dict[str, tuple[str, np.ndarray]]
    attributes: dict[str, Any]

    @classmethod
    def of(cls, study: CheckedStudy, grid: Grid, backend: str) -> "Contents":
        members = np.arange(len(study))
        coordinates: dict[str, tuple[str, np.ndarray]] = {
            "member": ("member", members),
            "time": ("time", study.problem.times),
            "x": ("x", grid.centres),
            **{name: ("member", values) for name, values in study.sweep.values(members).items()},
        }
        resolved = study.brief()
        resolved["grid"]["domain"] = list(grid.domain)
        attributes = {
            FORMAT_KEY: _format_of(study),
            "study": resolved,
            "swept": list(study.sweep.columns),
            "sweep_checksum": sweep_checksum(study),
            "window": "given" if study.problem.domain else "chosen",
            "backend": backend,
            "software": dict(software()),
        }
        if points := initial_points(study):
            attributes["initial_points"] = points
        if isinstance(points, str) and isinstance(initial := without_noise(study.problem.model.initial), Points):
            coordinates |= dict(zip(POINT_COORDINATES, [(_POINT, initial.x), (_POINT, initial.u)], strict=True))
        return cls(coordinates, attributes)

    @property
    def results(self) -> dict[str, Variable]:
        return results_of(self.attributes["study"])

    def shape(self, variable: Variable) -> tuple[int, ...]:
        return shape_of(variable, *(len(self.coordinates[name][1]) for name in ("member", "time", "x")))


def initial_points(study: CheckedStudy) -> dict[str, list[float]] | str | None:
    """The attribute `initial_points`.

    For many points in the study itself it is their checksum, and they are coordinates.
    """
    initial = without_noise(study.problem.model.initial)
    if not isinstance(initial, Points):
        return None
    if study.keys.initial and study.keys.initial.file is None and len(initial.x) > MOST_ROWS_RECORDED:
        return checksum([initial.x, initial.u])
    return {"x": initial.x.tolist(), "u": initial.u.tolist()}


def backend_list(*lists: str) -> str:
    """The attribute `backend`, from names or from other such lists."""
    names = {name for listed in lists for name in listed.split(", ") if name}
    return ", ".join(sorted({FORMER_BACKEND_NAMES.get(name, name) for name in names}))


def sweep_checksum(study: CheckedStudy) -> str:
    return checksum(values for _, values in sorted(study.sweep.values(range(len(study))).items()))


def checksum(columns: Iterable[ArrayLike]) -> str:
    digest = hashlib.sha256()
    for values in columns:
        digest.update(np.asarray(values, "<f8").tobytes())
    return digest.hexdigest()[:16]


def predates_tails(attributes: Mapping[str, Any]) -> bool:
    """Whether a result comes from gpuagg 0.1 or 0.2, which overlooked thin tails and thin layers."""
    return str(attributes.get("software", {}).get("gpuagg")).startswith(("0.1.", "0.2."))


@cache
def software() -> dict[str, str]:
    versions = {"gpuagg": gpuagg.__version__, "python": platform.python_version()}
    for name in ("numpy", "llvmlite", "cupy-cuda12x", "cupy-cuda13x", "cupy", "scipy", "dask", "zarr", "xarray"):
        try:
            versions[name] = version(name)
        except PackageNotFoundError:
            continue
    return versions


class Tiling(NamedTuple):
    """The shapes of u's shards (files) and of the chunks inside them. The other variables follow, also without u.

    A batch is one shard's worth of members, so every file has one writer. It holds one chunk's times at once.
    """

    shard: Shape
    chunk: Shape

    @classmethod
    def of(cls, batch: int, times: int, cells: int) -> "Tiling":
        """The tiling for batches of about this size, which is rounded up to whole chunks."""
        chunk_cells = _evened(cells, _LARGE_CHUNK_VALUES)
        # Several chunks along time, so that one time across members is a small part of the store.
        fitting = min(_LARGE_CHUNK_VALUES, _VALUES_AT_ONCE // batch) // max(cells, _DIAGNOSTIC_VALUES)
        chunk_times = _clip(fitting, math.ceil(times / _TIME_CHUNKS))
        # Larger chunks are quicker to write and to read, as long as one member's are a small part of the batch's.
        fewest, most = (math.ceil(values / (chunk_times * chunk_cells)) for values in _CHUNK_VALUES)
        chunk_members = _evened(batch, min(max(batch // _MEMBER_CHUNKS, fewest), most))
        members = chunk_members * math.ceil(batch / chunk_members)
        rows = _clip(_SHARD_VALUES // (members * chunk_times * cells), math.ceil(times / chunk_times))
        shard = members, rows * chunk_times, chunk_cells * math.ceil(cells / chunk_cells)
        return cls(shard, (chunk_members, chunk_times, chunk_cells))

    @property
    def batch(self) -> int:
        return self.shard[0]

    def cuts(self, variable: Variable, shape: Shape) -> tuple[Shape, Shape | None]:
        """The shapes of a variable's shards and of its chunks."""
        if "x" in variable.dimensions:
            return self.shard, self.chunk
        if "time" in variable.dimensions:
            return (*self.shard[:2], *shape[2:]), (self.batch, self.chunk[1], *shape[2:])
        return (self.batch,), None


def _evened(size: int, most: int) -> int:
    """The length of the fewest equal parts."""
    return math.ceil(size / math.ceil(size / most))


def _clip(value: int, most: int) -> int:
    return max(1, min(value, most))
