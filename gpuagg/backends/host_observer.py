"""Observe a stepper's snapshots on this machine's processor."""

import numpy as np

from gpuagg.arrays import Floats, Integers, State
from gpuagg.backends.host_densities import HostDensities
from gpuagg.compiler.host import Host
from gpuagg.diagnostics.recording import Job, Share, scratch_on_host
from gpuagg.diagnostics.request import Observed
from gpuagg.schemes.stepping import Observation


class HostObserver:
    """An `Observer`. Its stepper fills `snapshots`, which is (members, times of a block, values)."""

    def __init__(self, host: Host, observation: Observation) -> None:
        request, members = observation.output.request, observation.members
        self._loop = host(observation.loop)
        self._observation = observation
        self._scratch = scratch_on_host(request.grid.cells, observation.spare)
        self._observed = Observed(*map(np.empty, request.shapes(members, observation.output.at_once)))
        self._u: Floats = self._observed.u
        self._u_rows: Integers = np.arange(members, dtype=np.int64)
        if kept := observation.output.kept:
            assert isinstance(kept.densities, HostDensities)
            self._u, self._u_rows = kept.densities.values, kept.rows
        self.snapshots = np.empty((members, observation.block_length, observation.values))

    def observe(self, times: Floats, reached: Integers, first: int) -> None:
        request = self._observation.output.request
        job = Job(
            snapshots=self.snapshots,
            times=np.ascontiguousarray(times),
            times_used=len(times),
            reached=reached,
            window=request.window,
            columns=request.first_columns,
            integral_constants=self._observation.integral_constants,
            share=Share(0, len(reached) * len(times)),
            u=self._u,
            u_rows=self._u_rows,
            u_first=self._observation.output.first_time_of_u(times, first),
            table=self._observed.table,
            first=first,
            scratch=self._scratch,
        )
        self._loop(0, job, self._observation.facts)

    def collect(self) -> Observed:
        return self._observed

    def state(self) -> State:
        return {"snapshots": self.snapshots, **self._observed._asdict()}

    def restore(self, state: State) -> None:
        for name, values in HostObserver.state(self).items():
            values[:] = state[name]
