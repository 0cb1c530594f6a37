"""Observe a stepper's snapshots in one compiled call."""

import numpy as np

from gpuagg.arrays import Integers, State
from gpuagg.backends import Capacity
from gpuagg.backends.numba.loops import Loop
from gpuagg.schemes.observing.profile_loop import Scratch, scratch_sizes
from gpuagg.schemes.observing.request import Observed, Request


class NumbaObserver:
    """`snapshots` is (members, stops, `values`). `_facts` are the arguments of the `loop` that are its scheme's own."""

    _facts: tuple[object, ...]

    def __init__(self, loop: Loop, members: int, values: int, request: Request, capacity: Capacity) -> None:
        self._observing, self._request, self.snapshots = loop, request, np.empty((members, capacity.stops, values))
        self._observed = Observed(*map(np.empty, request.shapes(members, capacity.observations)))
        numbers, indices = scratch_sizes(request.cells, values)
        self._scratch = Scratch(np.empty((1, numbers)), np.empty((1, indices), np.int64))

    def observe(self, reached: Integers, stops: int, first: int) -> None:
        outputs = self._request, *self._observed, self._scratch
        self._observing(0, self.snapshots, reached, stops, first, *self._facts, *outputs)

    def collect(self) -> Observed:
        return self._observed

    def state(self) -> State:
        return {"snapshots": self.snapshots, **self._observed._asdict()}

    def restore(self, state: State) -> None:
        for name, values in NumbaObserver.state(self).items():
            values[:] = state[name]
