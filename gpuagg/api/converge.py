"""`gpuagg.converge`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpuagg.analysis.errors import distances, rates
from gpuagg.api.run import solve_study
from gpuagg.api.study import Study, checked
from gpuagg.errors import GpuaggError
from gpuagg.limits import FEWEST_PARTICLES
from gpuagg.store.dataset import grid_of
from gpuagg.study.checked import CheckedStudy, Problem
from gpuagg.study.source import Source
from gpuagg.study.walls import FEWEST_CELLS, fitting_dx

_COARSER = (16, 8, 4, 2)
_FINER = 4


def converge(
    study: Source | Study,
    dx: Sequence[float] | None = None,
    reference: float | None = None,
    times: Sequence[float] | None = None,
    *,
    backend: str = "auto",
    workers: int | None = None,
    client: Any = None,
) -> xr.Dataset:
    """The errors of a study on several grids, against its solution on a finer one.

    Args:
        study: As for `run`, and so are `backend`, `workers` and `client`.
        dx: The grids; by default 16, 8, 4 and 2 times the study's.
        reference: The reference grid; by default a quarter of the finest. It takes its own step, in float64.
        times: When to compare; by default at the last saved time.

    Returns:
        `error_u` (L1), `error_v` (maximum), `rate_u` and `rate_v`, each (dx, member, time).
    """
    options = {"backend": backend, "workers": workers, "client": client}
    return compare_grids(checked(study), dx, reference, times, options)


def compare_grids(
    study: CheckedStudy,
    dx: Sequence[float] | None,
    reference: float | None,
    times: Sequence[float] | None,
    options: dict[str, Any],
    announce: Callable[[str], None] = lambda _: None,
) -> xr.Dataset:
    sizes = _coarser(study.problem) if dx is None else _positive("dx", dx)[::-1]
    reference = sizes[-1] / _FINER if reference is None else _positive("reference", [reference])[0]
    if reference >= sizes[-1]:
        raise GpuaggError(f"the reference grid, {reference:g}, must be finer than the finest one, {sizes[-1]:g}.")
    save = [study.problem.times[-1]] if times is None else _positive("times", times)
    shared = {"output": {"variables": ["u"]}, "time.save": save, "time.end": save[-1] or study.to_dict()["time"]["end"]}

    def solve(size: float, changes: dict[str, Any]) -> xr.Dataset:
        # dx alone would not make this scheme any finer.
        particles = study.problem.particles and max(
            round(study.problem.particles * study.problem.dx / size), FEWEST_PARTICLES
        )
        announce(f"Solving with dx = {size:g}{f' and {particles:,} particles' * bool(particles)}.")
        changes = {"solver.particles": particles or None, "solver.tolerance": None, **changes}
        return solve_study(study.variant({**shared, "grid.dx": size, **changes}), estimate_error=False, **options)

    # The cheap ones go first, and show a fault in the study soonest.
    results = [solve(size, {}) for size in sizes]
    fine = solve(reference, {"time.mu": None, "solver.precision": "float64"})
    errors = np.array(
        [
            [
                distances(u, grid_of(r), exact, grid_of(fine))
                for u, exact in zip(r["u"].data, fine["u"].data, strict=True)
            ]
            for r in results
        ]
    )
    dimensions, data = ("dx", "member", "time"), {}
    for i, name in enumerate("uv"):
        data[f"error_{name}"] = dimensions, errors[:, :, i]
        data[f"rate_{name}"] = dimensions, rates(errors[:, :, i], np.array(sizes))
    swept = {name: fine[name].variable for name in fine.attrs["swept"] if name not in (*data, "dx")}
    coordinates = {"dx": sizes, "member": fine["member"].variable, "time": fine["time"].variable, **swept}
    return xr.Dataset(data, coordinates, {"reference": reference, "swept": list(swept)})


def _coarser(problem: Problem) -> list[float]:
    sizes = [factor * problem.dx for factor in _COARSER]
    if not (problem.walls and problem.domain):
        return sizes
    length = problem.domain[1] - problem.domain[0]
    on_walls = {fitting_dx(problem.domain, size) for size in sizes}
    return sorted((size for size in on_walls if length / size > FEWEST_CELLS), reverse=True) or [problem.dx]


def _positive(name: str, given: Sequence[float]) -> list[float]:
    """In rising order."""
    try:
        values = sorted({float(value) for value in np.atleast_1d(given)})
    except (TypeError, ValueError):
        values = []
    if not values or not all(0 < value < math.inf for value in values):
        raise GpuaggError(f"{name} must be positive numbers, not {given!r}.")
    return values
