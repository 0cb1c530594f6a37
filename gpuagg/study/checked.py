"""A study, checked and ready to run."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuagg.arrays import Floats, Parameters
from gpuagg.diagnostics.integrals import Integrals
from gpuagg.errors import GpuaggError, GpuaggWarning, warn
from gpuagg.model.census import Census
from gpuagg.model.model import Model
from gpuagg.model.noise import Noisy, without_noise
from gpuagg.model.tree import Formula
from gpuagg.study.columns import brief
from gpuagg.study.formulas import ModelReader, require_free_of_output
from gpuagg.study.points import COLUMNS
from gpuagg.study.schema import StudyFile, keys_beyond_the_paper, validate
from gpuagg.study.source import Source, read_source
from gpuagg.study.sweep import Sweep, build_sweep
from gpuagg.study.table import Table

# The resolution of finite volumes counts the cells for every two stored ones.
_CELLS_FOR_TWO = 2


@dataclass(frozen=True)
class Problem:
    """What all members share. It is small, because it travels to the workers with every batch."""

    model: Model
    fixed: Mapping[str, float]
    dx: float
    domain: list[float] | None
    walls: bool
    ring: bool
    times: Floats
    mu: float | None
    condition: str
    precision: str
    scheme: str
    resolution: int  # such as the particles, or 0 if the grid sets it. With a tolerance, it is a guess to plan by.
    tolerance: float | None
    integrals: Integrals

    @property
    def is_papers_equation(self) -> bool:
        return not (self.ring or self.model.attraction or self.model.drift or self.model.growth)

    def parameters(self, swept: Parameters, members: int) -> dict[str, Floats]:
        return {**{name: np.full(members, value) for name, value in self.fixed.items()}, **swept}


@dataclass(frozen=True, eq=False)
class CheckedStudy:
    """A study that is ready to run.

    File names in its `keys` are relative to `folder`; `points` is its initial table, and `scale` its fit.scale.
    `uses` has a key in which each parameter is. A study to fit may have parameters `without_value`, each with the error
    that is due unless the observations give it one.
    """

    keys: StudyFile
    folder: Path
    problem: Problem
    sweep: Sweep
    points: Table | None
    scale: Formula | None
    uses: Mapping[str, str]
    without_value: Mapping[str, str]

    def __len__(self) -> int:
        return self.sweep.members

    def to_dict(self) -> dict[str, Any]:
        return self.keys.model_dump(exclude_none=True)

    def brief(self) -> dict[str, Any]:
        """The keys for a store's attributes, without long columns or those that are not used."""
        keys = self.keys.model_dump(exclude_none=True, exclude={"initial": {"x", "u"}, "sweep": {"table"}})
        fit = keys.pop("fit", None)
        if isinstance(without_noise(self.problem.model.initial), Census):
            keys["fit"] = {"scale": fit["scale"]}
        if self.points and "file" not in keys["initial"]:
            points = brief(self.points)
            keys["initial"] |= dict.fromkeys(COLUMNS, points) if isinstance(points, str) else points
        if self.keys.sweep and self.sweep.table:
            given = self.keys.sweep.table
            keys["sweep"]["table"] = given if isinstance(given, str) else brief(self.sweep.table)
        return keys

    def variant(self, overrides: Mapping[str, Any]) -> "CheckedStudy":
        """The study with some keys changed, and with the same files and the same noise."""
        variant = check_again(read_source(self.to_dict(), overrides)[0], self.folder)
        if not isinstance(self.problem.model.initial, Noisy):
            return variant
        model = replace(variant.problem.model, initial=self.problem.model.initial)
        return replace(variant, problem=replace(variant.problem, model=model))


def check_study(source: Source, overrides: Mapping[str, Any] | None = None, to_fit: bool = False) -> CheckedStudy:
    study = _check(*read_source(source, overrides or {}), to_fit)
    for name in study.sweep.columns:
        if f"parameters.{name}" in (overrides or {}):
            warn(f"setting parameters.{name} has no effect, because the sweep varies '{name}'.")
    return study


def check_again(data: dict[str, Any], folder: Path, to_fit: bool = False) -> CheckedStudy:
    """Check keys whose warnings have been given before."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GpuaggWarning)
        return _check(data, folder, to_fit)


def _check(data: dict[str, Any], folder: Path, to_fit: bool) -> CheckedStudy:
    keys = validate(data)
    _require_finite_volumes(keys, keys_beyond_the_paper(data))
    reader = ModelReader(keys, folder)
    sweep = build_sweep(keys.sweep, folder, reader.uses)
    without_value = reader.check_parameters(keys.parameters, sweep.columns, to_fit)
    require_free_of_output(keys, sweep.columns)
    problem = _problem(keys, reader.model, reader.integrals)
    return CheckedStudy(keys, folder, problem, sweep, reader.points, reader.scale, reader.uses, without_value)


def _require_finite_volumes(keys: StudyFile, beyond_the_paper: list[str]) -> None:
    if beyond_the_paper and keys.solver.scheme != "finite_volume":
        raise GpuaggError(
            f'{beyond_the_paper[0]} needs solver.scheme = "finite_volume", which it implies: scheme = '
            f'"{keys.solver.scheme}" solves only the paper\'s equation. Leave out the scheme.'
        )
    if beyond_the_paper and keys.grid.domain is None:
        raise GpuaggError(
            f"{beyond_the_paper[0]} needs a window: give grid.domain = [left, right]. On the open line, make it wide "
            'enough that no mass reaches its ends; or close it with grid.boundary = "walls" or "periodic".'
        )


def _problem(keys: StudyFile, model: Model, integrals: Integrals) -> Problem:
    grid, time, solver = keys.grid, keys.time, keys.solver
    in_mass_coordinates = solver.scheme == "lagrangian"
    is_the_papers = solver.scheme == "eo"
    without_effect = {
        "solver.particles": solver.particles and not in_mass_coordinates,
        "time.mu": time.mu and not is_the_papers,
        "time.condition": time.condition != "monotone" and not is_the_papers,
        "solver.precision": solver.precision != "float64" and in_mass_coordinates,
    }
    for key in filter(without_effect.get, without_effect):
        warn(f'{key} has no effect with solver.scheme = "{solver.scheme}".')
    if solver.scheme == "finite_volume" and solver.tolerance and solver.precision != "float64":
        warn(
            "solver.precision has no effect with solver.tolerance, whose estimate would miss the round-off of float32."
        )
    particles = _usual_particles(solver.tolerance) if solver.tolerance else solver.particles or 0
    if keys.output and keys.output.precision != "float64" and "u" not in keys.output.variables:
        warn("output.precision has no effect, because u is not among output.variables.")
    return Problem(
        model=model,
        fixed=keys.parameters,
        dx=grid.dx,
        domain=grid.domain,
        walls=grid.boundary == "walls",
        ring=grid.boundary == "periodic",
        times=np.array(time.save) if isinstance(time.save, list) else _even_times(time.end, time.save),
        mu=time.mu,
        condition=time.condition,
        precision="float64" if in_mass_coordinates or solver.tolerance else solver.precision,
        scheme=solver.scheme,
        resolution={"eo": 0, "lagrangian": particles, "finite_volume": _CELLS_FOR_TWO}[solver.scheme],
        tolerance=solver.tolerance,
        integrals=integrals,
    )


def _usual_particles(tolerance: float) -> int:
    """The particles that the paper's examples need for this tolerance, roughly."""
    return round(6 * tolerance**-0.6)


def _even_times(end: float, count: int) -> Floats:
    """So many even times from 0 to the end, as decimals, so that `sel(time=0.35)` finds 0.35000000000000003."""
    return np.array([*(float(f"{t:.15g}") for t in np.linspace(0.0, end, count)[:-1]), end])
