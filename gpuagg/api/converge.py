"""`gpuagg.converge`."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from gpuagg.analysis.errors import distances, rates
from gpuagg.api.running import RunOptions, solve_study
from gpuagg.api.study import Study, checked
from gpuagg.arrays import Floats
from gpuagg.ensemble.executors import Means
from gpuagg.errors import GpuaggError
from gpuagg.limits import FEWEST_PARTICLES
from gpuagg.schemes.batch import scheme_of
from gpuagg.store.dataset import grid_of
from gpuagg.study.checked import CheckedStudy, Problem
from gpuagg.study.source import Source
from gpuagg.study.walls import FEWEST_CELLS, fitting_dx

if TYPE_CHECKING:
    from distributed import Client

_COARSER = (16, 8, 4, 2)
_FINER = 4


class Comparison(NamedTuple):
    """The arguments of `converge` with these names."""

    dx: Sequence[float] | None
    reference: float | None
    times: Sequence[float] | None


def converge(
    study: Source | Study,
    dx: Sequence[float] | None = None,
    reference: float | None = None,
    times: Sequence[float] | None = None,
    *,
    backend: str = "auto",
    workers: int | None = None,
    client: "Client | None" = None,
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
    return compare_grids(checked(study), Comparison(dx, reference, times), Means(backend, workers, client))


def compare_grids(
    study: CheckedStudy, asked: Comparison, means: Means, announce: Callable[[str], None] = lambda _: None
) -> xr.Dataset:
    """The work of `converge`. `announce` gets a sentence before each run."""
    problem = study.problem
    sizes = _coarser(problem) if asked.dx is None else _positive("dx", asked.dx)[::-1]
    reference = sizes[-1] / _FINER if asked.reference is None else _positive("reference", [asked.reference])[0]
    if reference >= sizes[-1]:
        raise GpuaggError(f"the reference grid, {reference:g}, must be finer than the finest one, {sizes[-1]:g}.")
    save = [problem.times[-1]] if asked.times is None else _positive("times", asked.times)
    shared = {
        "output.variables": ["u"],
        "output.precision": "float64",
        "time.save": save,
        "time.end": save[-1] or study.keys.time.end,
        "solver.tolerance": None,
    }

    def solve(dx: float, changes: dict[str, object]) -> xr.Dataset:
        means_in_words = f"dx = {dx:g}"
        if not scheme_of(problem).follows_dx:
            unit = scheme_of(problem).unit
            resolution = max(round(problem.resolution * problem.dx / dx), FEWEST_PARTICLES)
            changes = {f"solver.{unit}": resolution, **changes}
            means_in_words += f" and {resolution:,} {unit}"
        announce(f"Solving with {means_in_words}.")
        variant = study.variant({**shared, "grid.dx": dx, **changes})
        return solve_study(variant, RunOptions(means=means, estimates_error=False))

    # The cheap ones go first, and show a fault in the study soonest.
    results = [solve(size, {}) for size in sizes]
    fine = solve(reference, {"time.mu": None, "solver.precision": "float64"})
    errors = np.array([_errors_of(result, fine) for result in results])
    dimensions, data = ("dx", "member", "time"), {}
    for i, name in enumerate("uv"):
        data[f"error_{name}"] = dimensions, errors[:, :, i]
        data[f"rate_{name}"] = dimensions, rates(errors[:, :, i], np.array(sizes))
    swept = {name: fine[name].variable for name in fine.attrs["swept"] if name not in (*data, "dx")}
    coordinates = {"dx": sizes, "member": fine["member"].variable, "time": fine["time"].variable, **swept}
    return xr.Dataset(data, coordinates, {"reference": reference, "swept": list(swept)})


def _errors_of(coarse: xr.Dataset, fine: xr.Dataset) -> Floats:
    """The errors in u and in v, as (members, 2, times)."""
    pairs = zip(coarse["u"].data, fine["u"].data, strict=True)
    return np.array([distances(u, grid_of(coarse), exact, grid_of(fine)) for u, exact in pairs])


def _coarser(problem: Problem) -> list[float]:
    """The default grids. In a closed window, they are the nearest ones that have nodes on both ends."""
    sizes = [factor * problem.dx for factor in _COARSER]
    if not ((problem.walls or problem.ring) and problem.domain):
        return sizes
    length = problem.domain[1] - problem.domain[0]
    on_walls = {fitting_dx(problem.domain, size) for size in sizes}
    return sorted((size for size in on_walls if length / size > FEWEST_CELLS), reverse=True) or [problem.dx]


def _positive(name: str, given: Sequence[float]) -> list[float]:
    """The numbers of the argument with this name, checked, and in rising order."""
    try:
        values = sorted({float(value) for value in np.atleast_1d(given)})
    except (TypeError, ValueError):
        values = []
    if not values or not all(0 < value < math.inf for value in values):
        raise GpuaggError(f"{name} must be positive numbers, not {given!r}.")
    return values
