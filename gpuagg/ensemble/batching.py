"""How many members a task takes."""

import math

import numpy as np

from gpuagg.arrays import Integers
from gpuagg.ensemble.executors.protocol import Executor, backends

# Bounds on the memory that a task takes for its members' state.
LARGEST_BATCH = 1024
_USUAL_NODES = 2**20
_MOST_NODES = 2**22

# A batch has a fixed cost, and so has each array operation on it. These make the costs small.
_FEWEST_UPDATES = 10**9
_FEWEST_NODES = 8000

# A batch is one file for each variable.
_MOST_BATCHES = 300


def batch_size(steps: Integers, cells: int, initial_nodes: int, executor: Executor) -> int:
    members, nodes = len(steps), max(cells, initial_nodes)
    least = math.ceil(members / max(_MOST_BATCHES, executor.shares))
    size = math.ceil(members / executor.shares)
    if "cupy" not in backends(executor):
        worthwhile = max(_FEWEST_UPDATES / max(steps.mean(), 1), _FEWEST_NODES) / cells
        size = min(size, math.ceil(worthwhile), _USUAL_NODES // nodes)
    # Where costly members lie together, one batch could otherwise outlast all the others.
    while size > least and np.add.reduceat(steps, range(0, members, size)).max() > 2 * steps.sum() / executor.shares:
        size //= 2
    return max(min(max(size, least), LARGEST_BATCH, _MOST_NODES // nodes), 1)
