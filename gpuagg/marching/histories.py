"""All that a march has observed, kept for a later use."""

import math
import tempfile

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, State
from gpuagg.diagnostics.request import Observed, Request
from gpuagg.marching.march import Schedule

_VALUES_IN_MEMORY = 2**23


class Histories:
    """`u` and the `table` of some members at all saved times. The time comes first, since they are read by time."""

    def __init__(self, request: Request, schedule: Schedule, members: int) -> None:
        self.u, self.table = map(_zeros, request.shapes(len(schedule.times), members))
        self._parts = schedule.parts()

    def get(self, part: range) -> Observed:
        return Observed(*(values[part.start : part.stop].swapaxes(0, 1) for values in (self.u, self.table)))

    def put(self, part: range, observed: Observed) -> None:
        for into, values in zip(self.get(part), observed, strict=True):
            into[:] = values

    def replace(self, members: Integers, other: "Histories", chosen: Mask) -> None:
        for ours, theirs in ((self.u, other.u), (self.table, other.table)):
            for i, rows in enumerate(theirs):
                ours[i, members] = rows[chosen]

    def state(self, label: str, parts: int | None = None) -> State:
        """The first so many parts, for a checkpoint.

        Each is an array of its own, since all together may be larger than memory.
        """
        return {
            f"{label} {name} from {part.start}": values[part.start : part.stop]
            for part in self._parts[:parts]
            for name, values in (("u", self.u), ("table", self.table))
        }

    def restore(self, label: str, state: State) -> None:
        for name, values in self.state(label).items():
            values[:] = state.get(name, 0.0)


def _zeros(shape: tuple[int, int, int]) -> Floats:
    """An array of zeros, which is in a temporary file if it is large."""
    if math.prod(shape) <= _VALUES_IN_MEMORY:
        return np.zeros(shape)
    with tempfile.TemporaryFile() as file:
        # Written, because a mapped file that finds the disk full ends the process without an error.
        for _ in range(shape[0]):
            file.write(bytes(8 * shape[1] * shape[2]))
        file.flush()
        return np.memmap(file, np.float64, "r+", shape=shape)
