"""How many members a task takes."""

import heapq
import math

import numpy as np

from gpuagg.arrays import Floats, evenly
from gpuagg.schemes.batch import prepare, scheme_of
from gpuagg.study.checked import CheckedStudy, Problem

# Bounds on the memory that a task takes for its members' state.
LARGEST_BATCH = 1024
_USUAL_NODES = 2**20
_MOST_NODES = 2**22

# With fewer members, a launch leaves much of a large GPU idle.
_FILLS_A_GPU = 256

# About what it takes to start worker processes, or to load CuPy and check a device.
_START_SECONDS = 3.0
_MEMBERS_SAMPLED = 8

# A batch is one file for each variable.
_MOST_BATCHES = 300

# Guesses at cell updates a second, at the fixed cost of a batch, and at how long a user would wait for the first.
SPEEDS = {"numpy": 3e7, "cpu": 3e9, "cupy": 2e11}
_FIXED_SECONDS = 0.15
_LONGEST_SECONDS = 10.0

# About what refining costs, in runs with the planned resolution.
_RUNS_FOR_A_TOLERANCE = 2

# Steps tell only roughly what a member costs, and smaller batches even that out.
_MARGIN = 1.01


def updates_a_step(problem: Problem, cells: int) -> int:
    """What one planned step of one member costs in cell updates, with any refining."""
    runs = _RUNS_FOR_A_TOLERANCE if problem.tolerance else 1
    return runs * scheme_of(problem).cost(problem, cells)


def is_quick_on_cpu(study: CheckedStudy, cores: int) -> bool:
    """Whether a sample of its members says that it is over before a GPU or more processes would be ready."""
    sample = evenly(len(study), _MEMBERS_SAMPLED)
    batch, _ = prepare(study.problem, study.sweep.values(sample), len(sample))
    if batch is None:
        return False
    updates = batch.steps.mean() * updates_a_step(study.problem, batch.start.v.shape[1]) * len(study)
    return bool(updates / SPEEDS["cpu"] / min(cores, len(study)) < _START_SECONDS)


def batch_size(updates: Floats, nodes: int, backend: str, *, workers: int, slots: int) -> int:
    """The smallest size with which the run ends about as soon as with any.

    Args:
        updates: Each member's cost, in cell updates.
        nodes: The memory that a member takes.
        backend: The backend's name.
        workers, slots: Those of the `Executor`.
    """
    members = len(updates)
    seconds = updates / SPEEDS[backend]
    least = math.ceil(members / max(_MOST_BATCHES, 4 * slots))
    most = min(math.ceil(members / slots), LARGEST_BATCH)
    if backend == "cupy":
        most = max(most, min(math.ceil(members / workers), _FILLS_A_GPU))
    else:
        most = min(most, _USUAL_NODES // nodes, math.ceil(_LONGEST_SECONDS / max(seconds.mean(), 1e-9)))
    sizes = [max(most, least)]
    while backend != "cupy" and sizes[-1] > least:
        sizes.append(max(math.ceil(sizes[-1] / 2), least))
    ends = {size: _duration(np.add.reduceat(seconds, range(0, members, size)), slots) for size in sizes}
    size = min(size for size in sizes if ends[size] <= _MARGIN * min(ends.values()))
    return max(min(size, LARGEST_BATCH, _MOST_NODES // nodes), 1)


def _duration(batches: np.ndarray, slots: int) -> float:
    """The seconds for batches of these durations, if the longest goes first, each to the slot that is free soonest."""
    busy = [0.0] * slots
    for seconds in sorted(batches.tolist(), reverse=True):
        heapq.heapreplace(busy, busy[0] + seconds + _FIXED_SECONDS)
    return max(busy)
