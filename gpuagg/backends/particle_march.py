"""`March` for the scheme in mass coordinates, whose members choose their own steps."""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.backends.march import Marching
from gpuagg.backends.pace import Pace
from gpuagg.backends.protocol import ParticleBackend
from gpuagg.schemes.batch import Batch
from gpuagg.schemes.grid import Grid, edge_has_mass
from gpuagg.schemes.lagrangian import rules
from gpuagg.schemes.lagrangian.sampling import primitive_on
from gpuagg.schemes.lagrangian.start import UPDATES_A_ROUND
from gpuagg.schemes.lagrangian.tables import initial_tables
from gpuagg.status import Status


class ParticleMarch(Marching):
    """`report` hears of the planned steps, in proportion to the time covered."""

    def __init__(
        self, backend: ParticleBackend, times: Floats, batch: Batch, grid: Grid, report: Callable[[int], None]
    ) -> None:
        super().__init__(batch, grid, report)
        assert batch.particles is not None
        tables = initial_tables(batch, grid, len(times))
        self._masses, self._centre = tables.cells[:, rules.CELL.index("mass")].copy(), batch.particles.centre
        self._state = dict(zip(rules.MEMBER, tables.members.T.copy(), strict=False))
        self._stepper = backend(batch.equation.diffusion, tables)
        self._pace, self._end, self._reported = Pace(UPDATES_A_ROUND * tables.cells.shape[2]), times[-1], 0

    def density_at(self, time: float) -> Floats:
        while (going := self._alive & (self._state["time"] < time)).any():
            began, before = perf_counter(), self._state["rounds"]
            fields = self._stepper.advance(time, self._pace.next_steps(np.where(going, 2**30, 0)))
            self._state = dict(zip(rules.MEMBER, fields.T.copy(), strict=False))
            self._pace.learn((self._state["rounds"] - before).astype(np.int64), perf_counter() - began)
            self._take_note()
        if not time:
            return self._density(self._initial_v())
        widths = self._stepper.read()
        self._fail(~(widths.min(axis=1) > 0), Status.BREAKDOWN, lambda _: f"particles crossed before t = {time:g}.")
        widths = np.where(self._alive[:, None], widths, 1.0)
        v = primitive_on(self._grid, self._masses, widths, self._centre + self._state["speed"] * time)
        # The kernel's check of each step leaves the particles a little slack. What is stored gets none.
        self._fail_at_edges(*edge_has_mass(v, self._batch.equation.mass), self._state["time"])
        return self._density(v)

    def _take_note(self) -> None:
        ending, time = self._state["ending"], self._state["time"]
        self.steps, self.longest_dt = self._state["steps"].astype(np.int64), self._state["longest"]
        self._fail_at_edges(ending == rules.AT_LEFT, ending == rules.AT_RIGHT, time)
        self._fail(
            ending == rules.STUCK,
            Status.NO_CONVERGENCE,
            lambda i: f"the implicit solve got stuck at t = {time[i]:.3g}.",
        )
        covered = int((self._batch.steps * (time / self._end)).sum())
        self._report(covered - self._reported)
        self._reported = covered
