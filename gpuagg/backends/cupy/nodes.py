"""The paper's scheme on a GPU: the launches of `stepper.cu`."""

import numpy as np

from gpuagg.arrays import Floats, Integers, State
from gpuagg.backends.cupy.kernels import Kernels
from gpuagg.backends.cupy.layout import Layout
from gpuagg.backends.cupy.memory import Arrays, Blank, Part
from gpuagg.backends.cupy.observer import CupyObserver
from gpuagg.schemes.eo.stepping import Advance
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.stepping import Observation

# A member's row of whole numbers, as `Control` in the kernel. The last step before each saved time follows.
_ORDER, _DONE, _GOAL, _LEFT_EDGE, _RIGHT_EDGE, _LAST_STEPS = range(6)


class CupyNodes(CupyObserver):
    """A `NodeStepper`. Without a `layout`, each launch gets the one that suits a device with so many such `batches`."""

    def __init__(
        self,
        kernels: Kernels,
        equation: Equation,
        v: Floats,
        observation: Observation,
        *,
        layout: Layout | None,
        batches: int,
    ) -> None:
        self._kernels = kernels
        self._batches = batches
        self._equation = equation
        self._real = v.dtype
        self._nodes = v.shape[1]
        self._piece_ends = equation.pieces.ends.shape[1]
        self._layouts = [layout] if layout else kernels.layouts(self._nodes - 1, self._piece_ends, v.itemsize)
        with kernels.device.current():
            self._control = kernels.device.pinned((len(v), _LAST_STEPS + observation.block_length), np.int32)
        self._ratios = np.zeros((len(v), observation.block_length), v.dtype)
        v_and_carry = np.stack([v, np.zeros_like(v)], axis=1)
        super().__init__(kernels.device, observation, {"state": v_and_carry})

    def _stepping_workspace(self, rows: slice) -> Arrays:
        count, equation = rows.stop - rows.start, self._equation
        ends, values, extrema = equation.pieces
        model = equation.flux.constants.T, equation.diffusion.constants.T, extrema[:, None], ends, values
        return {
            "spare": Blank((count, 2, self._nodes), self._real),
            "models": np.hstack([columns[rows] for columns in model]).astype(self._real),
            "ratios": Blank((count, self._ratios.shape[1]), self._real),
            "control": Blank((count, self._control.shape[1]), np.int32),
        }

    def begin(self, dt: Floats, last_steps: Integers) -> None:
        self._ratios[:, : dt.shape[1]] = dt / self._equation.dx
        self._control[:, _LAST_STEPS : _LAST_STEPS + dt.shape[1]] = last_steps

    def advance(self, done: Integers, goals: Integers) -> Advance:
        control = self._control
        # Each of these is the first step that has left mass in that edge cell, or 0.
        steps_at_edges = control[:, _LEFT_EDGE : _RIGHT_EDGE + 1]
        control[:, _DONE], control[:, _GOAL], steps_at_edges[:] = done, goals, 0
        self._memory.each(self._launch)
        done = np.where(steps_at_edges > 0, steps_at_edges, goals[:, None]).min(axis=1)
        left, right = ((steps_at_edges > 0) & (steps_at_edges == done[:, None])).T
        return Advance(done, left, right)

    def state(self) -> State:
        v, carry = self._memory.fetch("state").swapaxes(0, 1)
        return {**super().state(), "v": v, "carry": carry}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._memory.put("state", np.stack([state["v"], state["carry"]], axis=1))

    def _launch(self, part: Part) -> None:
        control = self._control[part.rows]
        steps = control[:, _GOAL] - control[:, _DONE]
        going = int(np.count_nonzero(steps))
        if not going:
            return
        processors = self._kernels.device.processors
        layout = min(self._layouts, key=lambda layout: layout.step_cost(going, self._batches, processors))
        # The longest go first: they then end together, and those still going are always the first few.
        control[:, _ORDER] = np.argsort(-steps, kind="stable")
        part.put("control", control)
        part.put("ratios", self._ratios[part.rows])

        tables = part["models"], part["ratios"], part["control"], part["snapshots"]
        sizes = self._nodes, self._piece_ends, self._observation.block_length, layout.tiles, layout.halo
        numbers = self._real.type(1 / self._equation.dx), self._real.type(self._equation.edge_share)
        shared_bytes = layout.shared_values(self._piece_ends) * self._real.itemsize

        def launch(source: str, target: str, members: int, skipped: int) -> None:
            arguments = part[source], part[target], *tables, *map(np.int32, (*sizes, skipped)), *numbers
            self._kernels.launch(layout, members, shared_bytes, arguments)

        if layout.tiles == 1:
            launch("state", "state", going, 0)
        else:
            # Tiles read each other's nodes, so a launch writes to a second array, and the next one writes back.
            for skipped in range(0, steps.max(), 2 * layout.halo):
                going = int(np.count_nonzero(steps > skipped))
                launch("state", "spare", going, skipped)
                launch("spare", "state", going, skipped + layout.halo)
        part.fetch("control", self._control)
