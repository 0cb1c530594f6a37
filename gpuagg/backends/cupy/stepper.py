"""The paper's scheme on a GPU: the launches of `stepper.cu`."""

import numpy as np

from gpuagg.arrays import Floats, Integers, State
from gpuagg.backends import Advance, Capacity
from gpuagg.backends.cupy.kernels import Kernels
from gpuagg.backends.cupy.layout import Layout
from gpuagg.backends.cupy.memory import Arrays, Blank, Part
from gpuagg.backends.cupy.observer import CupyObserver
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.observing.nodes import observe_nodes_loop
from gpuagg.schemes.observing.request import Request
from gpuagg.schemes.precision import in_precision

# A member's row of whole numbers, as `Control` in the kernel. The last step of each stop follows.
_ORDER, _DONE, _GOAL, _LEFT_EDGE, _RIGHT_EDGE, _LAST_STEPS = range(6)


class CupyStepper(CupyObserver):
    """Without a `layout`, each launch gets the one that suits a device with so many `batches` like this on it."""

    def __init__(
        self,
        kernels: Kernels,
        layout: Layout | None,
        batches: int,
        equation: Equation,
        v: Floats,
        precision: str,
        request: Request,
        capacity: Capacity,
    ) -> None:
        self._kernels, self._batches, self._masses = kernels, batches, equation.mass
        self._equation, v, self._narrow_masses = in_precision(equation, v, precision)
        self._real, self._ends = v.dtype, equation.pieces.ends.shape[1]
        self._layouts = [layout] if layout else kernels.layouts(v.shape[1] - 1, self._ends, v.itemsize)
        with kernels.device.current():
            self._control = kernels.device.pinned((len(v), _LAST_STEPS + capacity.stops), np.int32)
        self._ratios = np.zeros((len(v), capacity.stops), v.dtype)
        state = np.stack([v, np.zeros_like(v)], axis=1)
        super().__init__(kernels.device, observe_nodes_loop, {"state": state}, v.shape[1], request, capacity)

    def _workspace(self, rows: slice) -> Arrays:
        count, nodes = rows.stop - rows.start, self._request.cells + 1
        flux, diffusion, (ends, values, turns) = self._equation.flux, self._equation.diffusion, self._equation.pieces
        model = flux.constants.T, diffusion.constants.T, turns[:, None], ends, values
        return {
            "spare": Blank((count, 2, nodes), self._real),
            "models": np.hstack([part[rows] for part in model]).astype(self._real),
            "ratios": Blank((count, self._stops), self._real),
            "control": Blank((count, _LAST_STEPS + self._stops), np.int32),
            "masses": self._masses[rows],
            "narrow_masses": self._narrow_masses[rows],
        }

    def _facts(self, part: Part) -> tuple[object, ...]:
        return part["masses"], part["narrow_masses"]

    def begin(self, dt: Floats, last_steps: Integers) -> None:
        self._ratios[:, : dt.shape[1]] = dt / self._equation.dx
        self._control[:, _LAST_STEPS : _LAST_STEPS + dt.shape[1]] = last_steps

    def advance(self, done: Integers, goals: Integers) -> Advance:
        control = self._control
        control[:, _DONE], control[:, _GOAL], control[:, _LEFT_EDGE : _RIGHT_EDGE + 1] = done, goals, 0
        self._memory.each(self._launch)
        edges = control[:, _LEFT_EDGE : _RIGHT_EDGE + 1]
        done = np.where(edges > 0, edges, goals[:, None]).min(axis=1)
        left, right = ((edges > 0) & (edges == done[:, None])).T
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
        if not (going := int(np.count_nonzero(steps))):
            return
        processors = self._kernels.device.processors
        layout = min(self._layouts, key=lambda layout: layout.step_cost(going, self._batches, processors))
        # The longest first: they then end together, and those still going are always the first few.
        control[:, _ORDER] = np.argsort(-steps, kind="stable")
        part.put("control", control)
        part.put("ratios", self._ratios[part.rows])

        tables = part["models"], part["ratios"], part["control"], part["snapshots"]
        sizes = [np.int32(n) for n in (self._request.cells + 1, self._ends, self._stops, layout.tiles, layout.halo)]
        numbers = self._real.type(1 / self._equation.dx), self._real.type(self._equation.edge_share)
        shared_bytes = layout.shared_values(self._ends) * self._real.itemsize

        def launch(source: str, target: str, members: int, skipped: int) -> None:
            arguments = part[source], part[target], *tables, *sizes, np.int32(skipped), *numbers
            self._kernels.launch(layout, members, shared_bytes, arguments)

        if layout.tiles == 1:
            launch("state", "state", going, 0)
        else:
            for skipped in range(0, steps.max(), 2 * layout.halo):
                going = int(np.count_nonzero(steps > skipped))
                launch("state", "spare", going, skipped)
                launch("spare", "state", going, skipped + layout.halo)
        part.fetch("control", self._control)
