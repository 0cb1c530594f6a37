"""The scheme in mass coordinates on a GPU: the launches of `particles.cu`."""

import math
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, State
from gpuagg.backends import Capacity
from gpuagg.backends.cupy.device import Device, Kernel, kernel_of
from gpuagg.backends.cupy.layout import ParticleLayout
from gpuagg.backends.cupy.memory import Arrays, Blank, Part
from gpuagg.backends.cupy.observer import CupyObserver
from gpuagg.backends.cupy.printer import particle_source
from gpuagg.model.curves import Curves
from gpuagg.model.function import Function
from gpuagg.schemes.lagrangian.fields import CELL, MEMBER, PROGRESS
from gpuagg.schemes.lagrangian.tables import Frames, Tables
from gpuagg.schemes.observing.particles import observe_particles_loop
from gpuagg.schemes.observing.request import Request

_BUDGET, _REACHED = MEMBER.index("budget"), MEMBER.index("reached")


class ParticleKernels(NamedTuple):
    start_particles: Kernel
    in_registers: Kernel
    in_memory: Kernel


def kernels_for(device: Device, diffusion: Function) -> ParticleKernels:
    source = particle_source(diffusion)
    return ParticleKernels(*(kernel_of(device, source, name) for name in ParticleKernels._fields))


class CupyParticles(CupyObserver):
    def __init__(
        self,
        device: Device,
        layout: ParticleLayout | None,
        diffusion: Curves,
        tables: Tables,
        request: Request,
        capacity: Capacity,
    ) -> None:
        self._frames, count, self._cells = tables.frames, len(tables.members), tables.frames.cells.shape[2]
        self._kernels, self._layout = kernels_for(device, diffusion.function), layout or ParticleLayout.of(self._cells)
        self._targets = np.zeros(capacity.stops)
        # The kernel's Member has room for one more constant, and its Cell for one more field.
        with device.current():
            self._members = device.pinned((count, tables.members.shape[1] + 1), np.float64)
        self._members[:, :-1], self._members[:, -1] = tables.members, 0.0
        state = {"state": Blank((count, self._layout.cells, len(CELL) + 1))}
        super().__init__(device, observe_particles_loop, state, self._cells, request, capacity)
        self._memory.each(self._start)

    def _workspace(self, rows: slice) -> Arrays:
        members = Blank((rows.stop - rows.start, self._members.shape[1]))
        return {"members": members, "targets": Blank((self._stops,)), **self._frames.take(rows)._asdict()}

    def _facts(self, part: Part) -> tuple[object, ...]:
        part.put("targets", self._targets)
        return part["targets"], tuple(part[name] for name in Frames._fields)

    def _start(self, part: Part) -> None:
        part.put("members", members := self._members[part.rows])
        arguments = part["state"], part["members"], part["cells"], part["kind"], *self._sizes()
        self._kernels.start_particles((len(members),), (self._layout.threads,), arguments, shared_mem=0)

    def _sizes(self) -> tuple[np.int32, np.int32]:
        return np.int32(self._cells), np.int32(math.ceil(self._layout.cells / self._layout.threads))

    def begin(self, targets: Floats, reached: Integers) -> None:
        self._targets[: len(targets)], self._leg = targets, len(targets)
        self._members[:, _REACHED] = reached

    def advance(self, rounds: Integers) -> Floats:
        self._members[:, _BUDGET] = rounds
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
        layout = self._layout
        part.put("members", members := self._members[part.rows])
        part.put("targets", self._targets)
        arrays = part["state"], part["members"], part["targets"], part["snapshots"]
        arguments = *arrays, *self._sizes(), np.int32(self._leg), np.int32(self._stops)
        kernel = self._kernels.in_registers if layout.in_registers else self._kernels.in_memory
        shared_bytes = layout.shared_bytes(members.shape[1])
        kernel((len(members),), (layout.threads,), arguments, shared_mem=shared_bytes)
        part.fetch("members", self._members)
