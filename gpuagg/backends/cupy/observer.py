"""Observe a stepper's snapshots on the device, with a warp for each. Only what is asked for comes back."""

import weakref
from abc import ABC, abstractmethod

import numpy as np

from gpuagg.arrays import Floats, Integers, State
from gpuagg.backends.cupy.densities import CupyDensities
from gpuagg.backends.cupy.device import Device, Kernel, kernel_of
from gpuagg.backends.cupy.layout import WARP
from gpuagg.backends.cupy.memory import Arrays, Blank, DeviceMemory, Part
from gpuagg.compiler.cuda.loops import KERNEL_NAME, SHARED_BYTES_A_THREAD, loop_source
from gpuagg.diagnostics.recording import Job, Scratch, Share, scratch_layout
from gpuagg.diagnostics.request import Observed
from gpuagg.loops import Specialised
from gpuagg.schemes.stepping import Observation

# Each worker has its own scratch memory, of a few profiles.
_MOST_WORKERS_A_MEMBER = 8

# A launch observes at most so many cells, so that it ends well before a display's watchdog would end it.
_CELLS_A_LAUNCH = 2**26

_OUTPUTS = ("snapshots", *Observed._fields)


def observing_kernel(device: Device, loop: Specialised) -> Kernel:
    return kernel_of(device, loop_source(loop).text, KERNEL_NAME)


class CupyObserver(ABC):
    """An `Observer`. Its `_memory` has the stepper's `state` too, and the observation's facts under their own names."""

    def __init__(self, device: Device, observation: Observation, state: Arrays) -> None:
        self._observation = observation
        self._observing = observing_kernel(device, observation.loop)
        members, output = observation.members, observation.output
        u_shape, table_shape = output.request.shapes(members, output.at_once)
        with device.current():
            self._observed = Observed(device.pinned(u_shape, np.float64), device.pinned(table_shape, np.float64))
        outputs = {
            "snapshots": Blank((members, observation.block_length, observation.values)),
            "u": Blank(u_shape),
            "table": Blank(table_shape),
        }
        # A cycle of references would hold the device's memory until the garbage collector ran.
        stepper = weakref.proxy(self)
        self._memory = DeviceMemory(device, members, {**state, **outputs}, lambda rows: stepper._workspace(rows))

    @abstractmethod
    def _stepping_workspace(self, rows: slice) -> Arrays:
        """What the stepper needs on the device for these members, beside their state."""

    def _workspace(self, rows: slice) -> Arrays:
        observation, request = self._observation, self._observation.output.request
        count = rows.stop - rows.start
        workers = count * min(observation.block_length, _MOST_WORKERS_A_MEMBER)
        scratch = scratch_layout(workers, request.grid.cells, observation.spare)
        return {
            **self._stepping_workspace(rows),
            **observation.facts.take(rows)._asdict(),
            **{f"scratch {name}": Blank(*layout) for name, layout in scratch.items()},
            "times": Blank((observation.block_length,)),
            "reached": Blank((count,), np.int64),
            "u rows": kept.rows[rows] if (kept := observation.output.kept) else np.arange(count, dtype=np.int64),
            "x": request.window.x,
            "columns": request.first_columns,
            "integral constants": observation.integral_constants[rows],
        }

    def _put_times(self, part: Part, times: Floats) -> None:
        part.put("times", np.pad(times, (0, self._observation.block_length - len(times))))

    def observe(self, times: Floats, reached: Integers, first: int) -> None:
        output, facts = self._observation.output, self._observation.facts
        window, kept = output.request.window, output.kept and output.kept.densities
        assert isinstance(kept, CupyDensities | None)
        snapshots_a_launch = max(_CELLS_A_LAUNCH // (window.cells + self._observation.values), 1)

        def launch(part: Part) -> None:
            self._put_times(part, times)
            part.put("reached", reached[part.rows])
            fields = {
                "snapshots": part["snapshots"],
                "times": part["times"],
                "times_used": len(times),
                "reached": part["reached"],
                "window": tuple((window._asdict() | {"x": part["x"]}).values()),
                "columns": part["columns"],
                "integral_constants": part["integral constants"],
                "u": kept.array if kept else part["u"],
                "u_rows": part["u rows"],
                "u_first": output.first_time_of_u(times, first),
                "table": part["table"],
                "first": first,
                "scratch": tuple(part[f"scratch {name}"] for name in Scratch._fields),
            }
            own_facts = tuple(part[name] for name in facts._asdict())
            workers, snapshots = part["scratch u"].shape[0], part["reached"].shape[0] * len(times)
            for start in range(0, snapshots, snapshots_a_launch):
                fields["share"] = Share(start, min(start + snapshots_a_launch, snapshots))
                job = tuple(fields[name] for name in Job._fields)
                arguments = loop_source(self._observation.loop).typed([job, own_facts])
                self._observing((workers,), (WARP,), arguments, shared_mem=WARP * SHARED_BYTES_A_THREAD)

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
