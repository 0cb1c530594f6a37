"""The scheme in mass coordinates on a GPU: the launches of `particles.cu`."""

import math
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, State
from gpuagg.backends.cupy.device import Device, Kernel, kernel_of
from gpuagg.backends.cupy.layout import ParticleLayout
from gpuagg.backends.cupy.memory import Arrays, Blank, Part
from gpuagg.backends.cupy.observer import CupyObserver
from gpuagg.backends.cupy.printer import particle_source
from gpuagg.model.curves import Curves
from gpuagg.model.function import Function
from gpuagg.schemes.lagrangian.fields import CELL, MEMBER, PROGRESS
from gpuagg.schemes.lagrangian.tables import Tables
from gpuagg.schemes.stepping import Observation

_BUDGET, _REACHED = MEMBER.index("budget"), MEMBER.index("reached")


class ParticleKernels(NamedTuple):
    start_particles: Kernel
    in_registers: Kernel
    in_memory: Kernel


def kernels_for(device: Device, diffusion: Function) -> ParticleKernels:
    source = particle_source(diffusion)
    return ParticleKernels(*(kernel_of(device, source, name) for name in ParticleKernels._fields))


class CupyParticles(CupyObserver):
    """A `ParticleStepper`. Without a `layout`, it takes the usual one for its number of cells."""

    def __init__(
        self,
        device: Device,
        diffusion: Curves,
        tables: Tables,
        observation: Observation,
        *,
        layout: ParticleLayout | None,
    ) -> None:
        self._kernels = kernels_for(device, diffusion.function)
        self._cells = observation.values
        self._layout = layout or ParticleLayout.of(self._cells)
        # The kernel's Member has room for one more constant, and its Cell for one more field.
        with device.current():
            self._members = device.pinned((observation.members, tables.members.shape[1] + 1), np.float64)
        self._members[:, :-1], self._members[:, -1] = tables.members, 0.0
        cells = Blank((observation.members, self._layout.cells, len(CELL) + 1))
        super().__init__(device, observation, {"state": cells})
        self._memory.each(self._start)

    def _stepping_workspace(self, rows: slice) -> Arrays:
        return {"members": Blank((rows.stop - rows.start, self._members.shape[1]))}

    def _start(self, part: Part) -> None:
        members = self._members[part.rows]
        part.put("members", members)
        arguments = part["state"], part["members"], part["cells"], part["unique_index"], *self._sizes()
        self._kernels.start_particles((len(members),), (self._layout.threads,), arguments, shared_mem=0)

    def _sizes(self) -> tuple[np.int32, np.int32]:
        """A member's cells, and the most that one thread has."""
        return np.int32(self._cells), np.int32(math.ceil(self._layout.cells / self._layout.threads))

    def begin(self, times: Floats, reached: Integers) -> None:
        self._times = times
        self._members[:, _REACHED] = reached

    def advance(self, iterations: Integers) -> Floats:
        self._members[:, _BUDGET] = iterations
        self._memory.each(self._launch)
        return self._members[:, : len(PROGRESS)].copy()

    def state(self) -> State:
        cells = self._memory.fetch("state")[:, : self._cells, : len(CELL)].swapaxes(1, 2)
        return {**super().state(), "cells": cells, "members": self._members[:, :-1]}

    def restore(self, state: State) -> None:
        super().restore(state)
        cells = self._memory.fetch("state")
        cells[:, : self._cells, : len(CELL)] = state["cells"].swapaxes(1, 2)
        self._memory.put("state", cells)
        self._members[:, :-1] = state["members"]

    def _launch(self, part: Part) -> None:
        layout, members = self._layout, self._members[part.rows]
        part.put("members", members)
        self._put_times(part, self._times)
        arrays = part["state"], part["members"], part["times"], part["snapshots"]
        arguments = *arrays, *self._sizes(), np.int32(len(self._times)), np.int32(self._observation.block_length)
        kernel = self._kernels.in_registers if layout.in_registers else self._kernels.in_memory
        kernel((len(members),), (layout.threads,), arguments, shared_mem=layout.shared_bytes(members.shape[1]))
        part.fetch("members", self._members)
