"""Some members in a device's memory, and the launches that advance them."""

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.backends.cupy.kernels import Kernels
from gpuagg.backends.cupy.layout import Layout
from gpuagg.schemes.equation import Equation


def model_rows(equation: Equation) -> Floats:
    """For each member: the constants of Φ and of A, the number of extrema, the ends of Φ's pieces, and Φ there."""
    ends, values, turns = equation.pieces
    columns = [equation.flux.constants.T, equation.diffusion.constants.T, turns[:, None], ends, values]
    return np.ascontiguousarray(np.hstack(columns), ends.dtype)


def member_bytes(state: Floats, models: Floats) -> int:
    return 2 * state[0].nbytes + models[0].nbytes + 32


class Slab:
    """It takes all its memory at the start, and has a stream of its own, so that batches overlap.

    `state` is (members, 2, nodes): v and the carry. The device must be current.
    """

    def __init__(self, kernels: Kernels, state: Floats, models: Floats, equation: Equation) -> None:
        cupy, members, real = kernels.device.cupy, len(state), state.dtype
        self._kernels, self._ends = kernels, equation.pieces.ends.shape[1]
        self._dx, self._edge_share = equation.dx, equation.edge_share
        # CuPy pools memory by stream. Taken outside ours, it serves the next slab too.
        self._state, self._spare = (cupy.empty(state.shape, real) for _ in range(2))
        self._models, self._ratios = cupy.empty(models.shape, real), cupy.empty((members,), real)
        self._order, self._steps = (cupy.empty((members,), np.int32) for _ in range(2))
        self._edges = cupy.empty((members, 2), np.int32)
        self._stream = cupy.cuda.Stream(non_blocking=True)
        # Waiting on this event sleeps, and leaves the core to a batch that is being written.
        self._finished = cupy.cuda.Event(block=True, disable_timing=True)
        with self._stream:
            self._state.set(state)
            self._spare.set(state)  # for the end nodes, which no launch writes
            self._models.set(models)

    def advance(self, layout: Layout, dt: Floats, steps: Integers) -> Integers:
        """For each member, the first step that left mass in the left, and in the right, edge cell; else 0."""
        real = self._state.dtype
        shared_bytes = layout.shared_values(self._ends) * real.itemsize
        tables = self._models, self._ratios, self._order, self._steps, self._edges
        sizes = [np.int32(n) for n in (self._state.shape[2], self._ends, layout.tiles, layout.halo)]
        numbers = real.type(1 / self._dx), real.type(self._edge_share)

        def launch(source: object, target: object, members: int, done: int) -> None:
            arguments = source, target, *tables, *sizes, np.int32(done), *numbers
            self._kernels.launch(layout, members, shared_bytes, arguments)

        with self._stream:
            self._ratios.set((dt / self._dx).astype(real))
            # The longest first: they then end together, and those still going are always the first few.
            self._order.set(np.argsort(-steps, kind="stable").astype(np.int32))
            self._steps.set(steps.astype(np.int32))
            self._edges.set(np.zeros(self._edges.shape, np.int32))
            if layout.tiles == 1:
                launch(self._state, self._state, int(np.count_nonzero(steps)), 0)
            else:
                for done in range(0, steps.max(), 2 * layout.halo):
                    going = int(np.count_nonzero(steps > done))
                    launch(self._state, self._spare, going, done)
                    launch(self._spare, self._state, going, done + layout.halo)
            self._finished.record()
            self._finished.synchronize()
            edges: Integers = self._edges.get()
        return edges

    def read(self) -> Floats:
        with self._stream:
            state: Floats = self._state.get()
        return state
