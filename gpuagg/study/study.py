"""A study, checked and ready to run."""

import warnings
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpuagg.arrays import Floats, Parameters
from gpuagg.errors import GpuaggWarning, warn
from gpuagg.model.model import Model
from gpuagg.study.columns import brief
from gpuagg.study.formulas import ModelReader, require_free_of_accuracy
from gpuagg.study.points import COLUMNS
from gpuagg.study.schema import validate
from gpuagg.study.source import Source, read_source
from gpuagg.study.sweep import build_sweep


@dataclass(frozen=True)
class Problem:
    """What all members share. It is small, because it travels to the workers with every batch."""

    model: Model
    fixed: Mapping[str, float]
    dx: float
    domain: list[float] | None
    walls: bool
    times: Floats
    mu: float | None
    condition: str
    precision: str
    particles: int  # 0 for the paper's scheme. With a tolerance, it is a guess to plan by.
    tolerance: float | None

    def parameters(self, swept: Parameters, members: int) -> dict[str, Floats]:
        return {**{name: np.full(members, value) for name, value in self.fixed.items()}, **swept}


class Study:
    """A checked study, from a TOML file's path, a bundled study's name, or a dict with the same keys.

    `overrides` maps dotted keys to values, as `--set` does: `Study("example1", {"grid.dx": 0.002})`.
    Raises `GpuaggError` for a study that is not valid. `len(study)` is its number of members.
    """

    def __init__(self, source: Source, overrides: Mapping[str, Any] | None = None) -> None:
        overrides = overrides or {}
        data, folder = read_source(source, overrides)
        self._build(data, folder, overrides)

    def _with(self, overrides: Mapping[str, Any]) -> "Study":
        """A variant, whose files are those of this study."""
        variant = copy(self)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GpuaggWarning)  # this study has given them
            variant._build(read_source(self.to_dict(), overrides)[0], self._folder, {})
        return variant

    def _build(self, data: dict[str, Any], folder: Path, overrides: Mapping[str, Any]) -> None:
        self._folder = folder
        self._spec = spec = validate(data)
        reader = ModelReader(spec, folder)
        self._sweep = build_sweep(spec.sweep, folder, reader.uses)
        reader.check_parameters(spec.parameters, self._sweep.columns)
        self._tables = [table for table in (reader.points, self._sweep.table) if table]
        if tolerance := spec.solver.tolerance:
            require_free_of_accuracy(self._sweep.columns)
        for name in self._sweep.columns:
            if f"parameters.{name}" in overrides:
                warn(f"setting parameters.{name} has no effect, because the sweep varies '{name}'.")
        time = spec.time
        times = np.array(time.save) if isinstance(time.save, list) else _even_times(time.end, time.save)
        grid, precision = spec.grid, spec.solver.precision
        particles = _usual_particles(tolerance) if tolerance else spec.solver.particles or 0
        if spec.solver.scheme == "eo":
            ignored, particles = ["solver.particles"] * bool(particles), 0
        else:
            given = {
                "time.mu": time.mu,
                "time.condition": time.condition != "monotone",
                "solver.precision": precision != "float64",
            }
            ignored, precision = [key for key, value in given.items() if value], "float64"
        for key in ignored:
            warn(f'{key} has no effect with solver.scheme = "{spec.solver.scheme}".')
        self._problem = Problem(
            reader.model,
            spec.parameters,
            grid.dx,
            grid.domain,
            grid.boundary == "walls",
            times,
            time.mu,
            time.condition,
            precision,
            particles,
            tolerance,
        )

    def __len__(self) -> int:
        return self._sweep.members

    def __repr__(self) -> str:
        return f"Study({self._brief()!r})"

    def to_dict(self) -> dict[str, Any]:
        """The study's keys, with the defaults filled in."""
        return self._spec.model_dump(exclude_none=True)

    def _brief(self) -> dict[str, Any]:
        """The same for a store's attributes, without long columns or those that are not used."""
        keys = self._spec.model_dump(exclude_none=True, exclude={"initial": {"x", "u"}, "sweep": {"table"}})
        if self._spec.initial.x is not None:
            points = brief(self._tables[0])
            keys["initial"] = dict.fromkeys(COLUMNS, points) if isinstance(points, str) else points
        if self._spec.sweep and self._sweep.table:
            given = self._spec.sweep.table
            keys["sweep"]["table"] = given if isinstance(given, str) else brief(self._sweep.table)
        return keys


def _usual_particles(tolerance: float) -> int:
    """About what the paper's examples need."""
    return round(6 * tolerance**-0.6)


def _even_times(end: float, count: int) -> Floats:
    """Rounded to the decimals meant, so that `sel(time=0.35)` finds what would be 0.35000000000000003."""
    return np.array([*(float(f"{t:.15g}") for t in np.linspace(0.0, end, count)[:-1]), end])
