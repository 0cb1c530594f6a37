"""A batch's variables under the store's names, one part of the saved times after another."""

from collections.abc import Collection

import numpy as np

from gpuagg.arrays import Floats, State
from gpuagg.diagnostics.history import Diagnoser
from gpuagg.marching.march import March
from gpuagg.schemes.scheme import Batch
from gpuagg.status import Failure


class Solution:
    """The `march` of a batch through these `times`, with the diagnostics among `variables` that follow from it."""

    def __init__(self, march: March, batch: Batch, times: Floats, variables: Collection[str]) -> None:
        self._march = march
        self._diagnoser = Diagnoser(march.request, variables, times, batch.border_flux())

    @property
    def failures(self) -> dict[int, Failure]:
        return self._march.failures

    def histories(self, part: range) -> tuple[dict[str, Floats], Floats]:
        """The variables that have a time, for the next part; and the peak densities, which the march must measure."""
        u, table = self._march.observe(part)
        return {"u": u, **self._diagnoser.add_times(part.start, table)}, self._march.request.measured(table)["peak"]

    def totals(self) -> dict[str, np.ndarray]:
        """The variables that have no time, after the last part."""
        totals = self._march.totals() | self._diagnoser.totals()
        if "settling_time" in totals:
            totals["settling_time"][self._march.lacks_tails()] = np.nan
        return totals

    def state(self) -> State:
        return {**self._march.state(), **self._diagnoser.state()}

    def restore(self, state: State) -> None:
        self._march.restore(state)
        self._diagnoser.restore(state)
