"""Observe a stepper's snapshots on the device, a profile a thread. Only what is asked for comes back."""

import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from gpuagg.arrays import Integers, State
from gpuagg.backends import Capacity
from gpuagg.backends.cupy.device import Device, Kernel, kernel_of
from gpuagg.backends.cupy.layout import WARP
from gpuagg.backends.cupy.loops import KERNEL_NAME, loop_source
from gpuagg.backends.cupy.memory import Arrays, Blank, DeviceMemory, Part
from gpuagg.backends.translation import flattened
from gpuagg.schemes.observing.profile_loop import scratch_sizes
from gpuagg.schemes.observing.request import Observed, Request

# Each has its own scratch memory, of about three profiles.
_MOST_WORKERS_A_MEMBER = 8

_OUTPUTS = ("snapshots", *Observed._fields)


def observing_kernel(device: Device, loop: Callable[..., None]) -> Kernel:
    return kernel_of(device, loop_source(loop).text, KERNEL_NAME)


class CupyObserver(ABC):
    """It holds the stepper's `state` too, and snapshots of so many `values`."""

    def __init__(
        self,
        device: Device,
        loop: Callable[..., None],
        state: Arrays,
        values: int,
        request: Request,
        capacity: Capacity,
    ) -> None:
        self._observing, self._types = observing_kernel(device, loop), loop_source(loop).types
        self._request, self._stops, members = request, capacity.stops, next(iter(state.values())).shape[0]
        shapes = request.shapes(members, capacity.observations)
        with device.current():
            self._observed = Observed(*(device.pinned(shape, np.float64) for shape in shapes))
        outputs = {
            "snapshots": Blank((members, capacity.stops, values)),
            "u": Blank(shapes[0]),
            "table": Blank(shapes[1]),
        }

        # A cycle of references would hold the device's memory until the garbage collector ran.
        stepper = weakref.proxy(self)

        def workspace(rows: slice) -> Arrays:
            count = rows.stop - rows.start
            workers = count * min(capacity.stops, _MOST_WORKERS_A_MEMBER)
            numbers, indices = scratch_sizes(request.cells, values)
            scratch = {"numbers": Blank((workers, numbers)), "indices": Blank((workers, indices), np.int64)}
            return {**stepper._workspace(rows), **scratch, "reached": Blank((count,), np.int64)}

        self._memory = DeviceMemory(device, members, {**state, **outputs}, workspace)

    @abstractmethod
    def _workspace(self, rows: slice) -> Arrays:
        """The stepper's own."""

    @abstractmethod
    def _facts(self, part: Part) -> tuple[object, ...]:
        """The arguments of the loop that are its scheme's own."""

    def observe(self, reached: Integers, stops: int, first: int) -> None:
        def launch(part: Part) -> None:
            part.put("reached", reached[part.rows])
            workers, scratch = part["numbers"].shape[0], (part["numbers"], part["indices"])
            inputs = workers, part["snapshots"], part["reached"], stops, first, *self._facts(part)
            given = flattened((*inputs, self._request, part["u"], part["table"], scratch))
            arguments = tuple(
                np.dtype(kind).type(value) if isinstance(value, int | float) else value
                for value, kind in zip(given, self._types, strict=True)
            )
            # One warp a block spreads them over the most processors.
            self._observing((math.ceil(workers / WARP),), (WARP,), arguments, shared_mem=0)

        self._memory.each(launch)

    def collect(self) -> Observed:
        def fetch(part: Part) -> None:
            for name, into in self._observed._asdict().items():
                part.fetch(name, into)

        self._memory.each(fetch)
        return self._observed

    def state(self) -> State:
        return {name: self._memory.fetch(name) for name in _OUTPUTS}

    def restore(self, state: State) -> None:
        for name in _OUTPUTS:
            self._memory.put(name, state[name])
