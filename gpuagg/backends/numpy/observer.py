"""Observe a stepper's snapshots, one stop at a time."""

from abc import ABC, abstractmethod

import numpy as np

from gpuagg.arrays import Floats, Integers, State
from gpuagg.backends import Capacity
from gpuagg.schemes.observing.request import Observed, Request


class NumpyObserver(ABC):
    """`snapshots` is (members, stops, `values`)."""

    def __init__(self, members: int, values: int, request: Request, capacity: Capacity) -> None:
        self._request, self.snapshots = request, np.empty((members, capacity.stops, values))
        self._observed = Observed(*map(np.empty, request.shapes(members, capacity.observations)))

    @abstractmethod
    def _observe(self, members: Integers, stop: int) -> tuple[Floats, Floats]:
        """Their u, and their rows of the table."""

    def observe(self, reached: Integers, stops: int, first: int) -> None:
        for stop in range(stops):
            u, table = (part[:, first + stop] for part in self._observed)
            u[:], table[:] = np.nan, np.nan
            if len(members := np.flatnonzero(reached > stop)):
                density, table[members] = self._observe(members, stop)
                u[members] = density[:, : u.shape[1]]

    def collect(self) -> Observed:
        return self._observed

    def state(self) -> State:
        return {"snapshots": self.snapshots, **self._observed._asdict()}

    def restore(self, state: State) -> None:
        for name, values in self.state().items():
            values[:] = state[name]
