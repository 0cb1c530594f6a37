"""`March` for the scheme in mass coordinates, whose members choose their own steps."""

import math
from collections.abc import Callable
from time import perf_counter

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.backends import ParticleBackend
from gpuagg.marching.march import Marching
from gpuagg.marching.pacing import CallLength
from gpuagg.model.shape import grows_without_limit
from gpuagg.schemes.batch import Batch
from gpuagg.schemes.grid import Grid, edge_has_mass
from gpuagg.schemes.lagrangian import rules
from gpuagg.schemes.lagrangian.sampling import primitive_on
from gpuagg.schemes.lagrangian.start import UPDATES_A_ROUND, collapsed_density
from gpuagg.schemes.lagrangian.tables import initial_tables
from gpuagg.status import Status

_OVERLAP = 1e-8


class ParticleMarch(Marching):
    """`report` hears of the planned steps, in proportion to the time covered.

    `collapsed` is the largest share of the mass that was in a point at a saved time, under a bounded A.
    """

    def __init__(
        self,
        backend: ParticleBackend,
        times: Floats,
        batch: Batch,
        grid: Grid,
        report: Callable[[int], None],
        most_rounds: float = math.inf,
    ) -> None:
        super().__init__(batch, grid, report)
        assert batch.particles is not None
        tables = initial_tables(batch, grid, times, most_rounds)
        self._masses, self._lever, self._least = map(tables.cell_field, ("mass", "lever", "least"))
        self._state = dict(zip(rules.MEMBER, tables.members.T.copy(), strict=False))
        self._stepper = backend(batch.equation.diffusion, tables)
        self._pace, self._end, self._reported = CallLength(UPDATES_A_ROUND * tables.cells.shape[2]), times[-1], 0
        self._saved_times, self._bounded = len(times), ~grows_without_limit(batch.equation.diffusion)
        self._point_widths = 10 * self._masses / collapsed_density(batch.equation, batch.particles)[:, None]
        self.collapsed: Floats = np.zeros(len(batch))

    @property
    def own_rounds(self) -> Floats:
        """Those of Newton's method so far, less the few that each saved time costs."""
        return np.maximum(self._state["rounds"] - 3 * self._saved_times, 0.0)

    def density_at(self, time: float) -> Floats:
        while (going := self._alive & (self._state["time"] < time)).any():
            began, before = perf_counter(), self._state["rounds"]
            fields = self._stepper.advance(time, self._pace.next_steps(np.where(going, 2**30, 0)))
            self._state = dict(zip(rules.MEMBER, fields.T.copy(), strict=False))
            self._pace.learn((self._state["rounds"] - before).astype(np.int64), perf_counter() - began)
            self._take_note()
        if not time:
            return self._density(self._initial_v())
        widths, grid = self._stepper.read(), self._grid
        # The solve is exact only to a share of the whole length.
        crossed = ~(widths.min(axis=1) > -_OVERLAP * np.abs(widths).sum(axis=1) - _OVERLAP * grid.dx)
        self._fail(crossed, Status.BREAKDOWN, lambda _: f"particles crossed before t = {time:g}.")
        widths = np.where(self._alive[:, None], np.maximum(widths, self._least / 2), 1.0)
        if self._bounded.any():
            in_points = (self._masses * (widths < self._point_widths)).sum(axis=1) / self._batch.equation.mass
            self.collapsed = np.maximum(self.collapsed, self._bounded * in_points)
        start = self._state["centre"] + self._state["speed"] * time - (widths * self._lever).sum(axis=1)
        equation = self._batch.equation
        v = primitive_on(grid.cells + 1, grid.dx, self._masses, widths, start - grid.first * grid.dx)
        if equation.walls:
            v[:, 0], v[:, -1] = 0.0, np.maximum(equation.mass, v[:, -1])
        # The kernel's check of each step leaves the particles a little slack. What is stored gets none.
        self._fail_at_edges(*edge_has_mass(v, equation.mass, equation.edge_share), self._state["time"])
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
