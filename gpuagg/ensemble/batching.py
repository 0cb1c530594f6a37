"""How many members a task takes."""

import heapq
import math

import numpy as np

from gpuagg.arrays import Integers
from gpuagg.ensemble.executors.protocol import Executor, backends
from gpuagg.schemes.grid import Grid
from gpuagg.schemes.lagrangian.start import UPDATES_A_STEP
from gpuagg.study.checked import Problem

# Bounds on the memory that a task takes for its members' state.
LARGEST_BATCH = 1024
_USUAL_NODES = 2**20
_MOST_NODES = 2**22

# A batch is one file for each variable.
_MOST_BATCHES = 300

# Guesses at cell updates a second, at the fixed cost of a batch, and at how much work an interruption may lose.
SPEEDS = {"numpy": 3e7, "numba": 3e9, "cupy": 2e11}
_FIXED_SECONDS = 0.15
_LONGEST_SECONDS = 10.0

# About what refining costs, in runs with the planned particles.
_RUNS_FOR_A_TOLERANCE = 2

# Steps tell only roughly what a member costs, and smaller batches even that out.
_MARGIN = 1.01


def updates_a_step(problem: Problem, grid: Grid) -> int:
    runs = _RUNS_FOR_A_TOLERANCE if problem.tolerance else 1
    return runs * UPDATES_A_STEP * problem.particles or grid.cells


def batch_size(steps: Integers, updates: int, nodes: int, executor: Executor) -> int:
    """The smallest with which the run ends about as soon as with any, for `updates` a step and `nodes` a member."""
    members, backend = len(steps), backends(executor)[0]
    seconds = steps * (updates / SPEEDS[backend])
    least = math.ceil(members / max(_MOST_BATCHES, 4 * executor.slots))
    most = min(math.ceil(members / executor.slots), LARGEST_BATCH)
    if backend != "cupy":
        most = min(most, _USUAL_NODES // nodes, math.ceil(_LONGEST_SECONDS / max(seconds.mean(), 1e-9)))
    sizes = [max(most, least)]
    while backend != "cupy" and sizes[-1] > least:
        sizes.append(max(math.ceil(sizes[-1] / 2), least))
    ends = {size: _duration(np.add.reduceat(seconds, range(0, members, size)), executor.slots) for size in sizes}
    size = min(size for size in sizes if ends[size] <= _MARGIN * min(ends.values()))
    return max(min(size, LARGEST_BATCH, _MOST_NODES // nodes), 1)


def _duration(batches: np.ndarray, slots: int) -> float:
    """With the longest first, each in the slot that is free soonest."""
    busy = [0.0] * slots
    for seconds in sorted(batches.tolist(), reverse=True):
        heapq.heapreplace(busy, busy[0] + seconds + _FIXED_SECONDS)
    return max(busy)
