"""Decide the window and the batches of a run."""

import math
from dataclasses import dataclass
from functools import partial

from gpuagg.arrays import Integers
from gpuagg.ensemble.executors.protocol import Executor, backends, cut
from gpuagg.ensemble.survey import Survey, survey
from gpuagg.ensemble.tally import Tally
from gpuagg.errors import GpuaggError, warn
from gpuagg.schemes.grid import Grid
from gpuagg.schemes.precision import MOST_FLOAT32_CELLS
from gpuagg.store.layout import Tiling
from gpuagg.study.study import Study

# Bounds on the memory that a task takes for its members' state.
_LARGEST_BATCH = 1024
_MOST_NODES = 2**20
_MOST_NODES_ON_GPU = 2**22

# A batch has a fixed cost, and so has each array operation on it. These make the costs small.
_FEWEST_UPDATES = 10**9
_FEWEST_NODES = 8000

# A batch is four files.
_MOST_BATCHES = 1000


@dataclass(frozen=True)
class Plan:
    study: Study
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


def make_plan(study: Study, executor: Executor) -> Plan:
    """Raises `GpuaggError` if no member can be solved. Otherwise those that cannot will fail alone."""
    problem, members = study._problem, len(study)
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
    if problem.precision == "float32" and grid.cells > MOST_FLOAT32_CELLS:
        warn(
            f"the window has {grid.cells:,} cells. Beyond {MOST_FLOAT32_CELLS:,}, the round-off of "
            'float32 can outweigh what the fine grid gains; use solver.precision = "float64".'
        )
    on_gpu = "cupy" in backends(executor)
    worthwhile = math.inf if on_gpu else max(_FEWEST_UPDATES / max(found.steps.mean(), 1), _FEWEST_NODES) / grid.cells
    wanted = math.ceil(max(min(worthwhile, members / executor.shares), members / _MOST_BATCHES))
    most_nodes = _MOST_NODES_ON_GPU if on_gpu else _MOST_NODES
    batch = min(wanted, _LARGEST_BATCH, most_nodes // max(grid.cells, found.initial_nodes))
    return Plan(study, grid, Tiling.of(batch, len(problem.times), grid.cells), found.steps, found.refused)
