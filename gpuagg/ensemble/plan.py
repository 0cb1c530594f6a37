"""Decide the window and the batches of a run. Neither depends on the workers."""

import math
from dataclasses import dataclass
from functools import partial

from gpuagg.arrays import Integers
from gpuagg.backends.choice import resolve
from gpuagg.ensemble.executors import Executor, cut
from gpuagg.ensemble.survey import Survey, survey
from gpuagg.ensemble.tally import Tally
from gpuagg.errors import GpuaggError, warn
from gpuagg.schemes.grid import Grid
from gpuagg.store.layout import Tiling
from gpuagg.study.study import Study

_LARGEST_BATCH = 1024
_NODES_A_BATCH = 2**20

# A batch has a fixed cost and four files. So it is to hold this many cell updates, and there are to be
# no more than about so many batches; but a small ensemble is still cut into enough to share out.
_UPDATES_A_BATCH = 10**9
_MOST_BATCHES = 1000
_FEWEST_BATCHES = 16


@dataclass(frozen=True)
class Plan:
    study: Study
    backend: str
    grid: Grid
    tiling: Tiling
    steps: Integers
    refused: Tally

    @property
    def batches(self) -> list[range]:
        return cut(len(self.study), self.tiling.batch)

    @property
    def density_bytes(self) -> int:
        return 8 * len(self.study) * len(self.study._problem.times) * self.grid.cells


def make_plan(study: Study, backend: str, executor: Executor) -> Plan:
    """Raises `GpuaggError` if no member can be solved. Otherwise those that cannot will fail alone."""
    problem, members = study._problem, len(study)
    backend = resolve(backend)
    given = Grid.covering(problem.domain[0], problem.domain[1], problem.dx) if problem.domain else None
    found = Survey.empty(members)
    executor.run(partial(survey, problem), cut(members, _LARGEST_BATCH), study._sweep, found.merge)
    if found.refused.total == members:
        raise GpuaggError(found.refused.explain(study._sweep))
    if found.bounded_diffusion:
        who = f" in {found.bounded_diffusion:,} of {members:,} members" if members > 1 else ""
        warn(
            f"the diffusion A is bounded or zero{who}. The theory needs A to grow without limit: "
            "the mass may collapse into one cell, whose density then depends on grid.dx."
        )
    grid = given or Grid.covering(found.start, found.end, problem.dx)
    batch = _batch_size(members, float(found.steps.mean()) * grid.cells, max(grid.cells, found.initial_nodes))
    return Plan(study, backend, grid, Tiling.of(batch, len(problem.times), grid.cells), found.steps, found.refused)


def _batch_size(members: int, updates_each: float, nodes: int) -> int:
    worthwhile = math.ceil(min(_UPDATES_A_BATCH / max(updates_each, 1.0), members / _FEWEST_BATCHES))
    wanted = max(worthwhile, math.ceil(members / _MOST_BATCHES))
    return max(min(wanted, _LARGEST_BATCH, _NODES_A_BATCH // nodes), 1)
