"""All that a march has observed, kept for a later use."""

from gpuagg.arrays import Integers, State
from gpuagg.backends.host_densities import large_zeros
from gpuagg.diagnostics.request import Observed, Request
from gpuagg.marching.march import Schedule


class Histories:
    """`u` and the `table` of some members at all saved times. The time comes first, since they are read by time."""

    def __init__(self, request: Request, schedule: Schedule, members: int) -> None:
        self.u, self.table = map(large_zeros, request.shapes(len(schedule.times), members))
        self._parts = schedule.parts()

    def get(self, part: range) -> Observed:
        return Observed(*(values[part.start : part.stop].swapaxes(0, 1) for values in (self.u, self.table)))

    def put(self, part: range, observed: Observed) -> None:
        for into, values in zip(self.get(part), observed, strict=True):
            into[:] = values

    def take_table(self, members: Integers, other: "Histories", rows: Integers) -> None:
        """Give these members the table of the other's `rows`."""
        for times in self._parts:
            self.table[times.start : times.stop, members] = other.table[times.start : times.stop, rows]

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
