"""The windows in which a fit solves its candidates, and how much work each may take."""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from gpuagg import limits
from gpuagg.arrays import Floats
from gpuagg.ensemble.executors.protocol import Executor
from gpuagg.ensemble.survey import Survey, Surveyor
from gpuagg.errors import GpuaggError
from gpuagg.model.grid import Grid
from gpuagg.schemes.batch import scheme_of
from gpuagg.study.checked import Problem
from gpuagg.study.ranges import Ranges, sobol_points
from gpuagg.study.sweep import Sweep

# The windows are chosen for so many points of the prior, with its corners if they are few, and have this margin.
_SURVEYED, _MOST_CORNERS, _MARGIN = 128, 128, 0.1

# The first window is at most so many times as wide as the observed ground, and each further one so many times wider.
_WIDENING = 16

# A further window has wider cells if it would have more than so many, and a refined one keeps its cells beyond so many.
_CELLS_OF_A_WIDER_WINDOW, _MOST_CELLS = 2**13, 2**17

# A candidate may take so many cell updates, a third of a second; or so many times the lower quartile in the prior.
AFFORDABLE, _BESIDE_CHEAP_ONES = 1e9, 30


@dataclass(frozen=True)
class Windows:
    """A candidate is solved on the first of the `grids` that holds its mass, unless it plans more than `most_steps`.

    So the few candidates that spread very far cost no more than the others, and leave those their fine cells.
    """

    grids: tuple[Grid, ...]
    resolution: int
    most_steps: float

    @classmethod
    def of(cls, problem: Problem, ranges: Ranges, places: Floats, executor: Executor) -> "Windows":
        """Windows that suit the whole prior and the observed `places`. Raises `GpuaggError` if none is solvable."""
        scheme, sweep = scheme_of(problem), _points_of(ranges)
        found = _survey(problem, sweep, executor)
        spans = [(problem.domain[0], problem.domain[1])] if problem.domain else _spans(problem, sweep, places, found)
        dx = problem.dx
        while np.ptp(spans[0]) / dx < scheme.in_fits.fewest_cells:
            dx /= 2
        grids = [Grid.covering(*spans[0], dx)]
        for span in spans[1:]:
            while np.ptp(span) / dx > max(grids[0].cells, _CELLS_OF_A_WIDER_WINDOW):
                dx *= 2
            grids.append(Grid.covering(*span, dx))

        resolution = int(np.clip(found.holding, scheme.in_fits.first, scheme.in_fits.most_at_first))
        most_steps = math.inf
        if scheme.follows_dx:
            cheap = np.quantile(found.steps[found.status == 0], 0.25) * (problem.dx / grids[0].dx) ** 2
            most_steps = max(AFFORDABLE / scheme.cost(problem, grids[0].cells), _BESIDE_CHEAP_ONES * cheap)
        return cls(tuple(grids), resolution, most_steps)

    def refined(self, factor: int, follows_dx: bool) -> "Windows":
        """The windows with so many times the cells, and so many times the particles if dx does not set the error."""
        finer = [
            Grid.covering(*grid.domain, grid.dx / (factor if grid.cells < _MOST_CELLS else 1)) for grid in self.grids
        ]
        resolution = self.resolution * (1 if follows_dx else factor)
        return replace(self, grids=tuple(finer), resolution=resolution, most_steps=self.most_steps * factor**2)


def _points_of(ranges: Ranges) -> Sweep:
    shares = sobol_points(_SURVEYED, len(ranges), np.random.default_rng(0))
    if 2 ** len(ranges) <= _MOST_CORNERS:
        shares = np.vstack([shares, list(product((0.0, 1.0), repeat=len(ranges)))])
    return Sweep.listed(ranges.by_name(ranges.values(shares)), len(shares))


def _survey(problem: Problem, sweep: Sweep, executor: Executor) -> Survey:
    found, surveyor = Survey.empty(sweep.members), Surveyor(problem, executor.backend, finds_window=not problem.domain)
    executor.run(surveyor, [range(sweep.members)], sweep.values, found.merge)
    if found.refused.total == sweep.members:
        raise GpuaggError(f"no candidate within the ranges can be solved.\n{found.refused.explain(sweep)}")
    return found


def _spans(problem: Problem, sweep: Sweep, places: Floats, found: Survey) -> list[tuple[float, float]]:
    """Ever wider ranges of x, of which the last holds the mass of all candidates."""
    margin = _MARGIN * (found.end - found.start)
    start, end = found.start - margin, found.end + margin
    if end - start > limits.CELLS * problem.dx:
        # The survey looks no farther than a run could store.
        start, end = start - _WIDENING**2 * margin, end + _WIDENING**2 * margin

    solvable = np.flatnonzero(found.status == 0)
    support = problem.model.initial.support(problem.parameters(sweep.values(solvable), len(solvable)), len(solvable))
    ground = np.append(places, np.median(support, axis=1))
    middle, width = (ground.min() + ground.max()) / 2, _WIDENING * np.ptp(ground)
    spans = []
    while width < end - start:
        spans.append((max(middle - width / 2, start), min(middle + width / 2, end)))
        width *= _WIDENING
    return [*spans, (start, end)]
