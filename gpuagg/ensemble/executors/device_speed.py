"""Whether the GPUs or the cores of this machine would solve a study sooner, from a short timing of its own kernel."""

import math
import platform
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

import numpy as np

import gpuagg
from gpuagg.arrays import Parameters, evenly
from gpuagg.backends.cupy import CupyBackend
from gpuagg.compiler.llvm import cache as disk
from gpuagg.diagnostics.request import Request
from gpuagg.ensemble.backend_choice import load, on_this_cpu
from gpuagg.ensemble.executors.protocol import Executor
from gpuagg.model.grid import Grid
from gpuagg.schemes.backend import Backend
from gpuagg.schemes.batch import prepare, scheme_of
from gpuagg.schemes.scheme import Batch
from gpuagg.schemes.stepping import Output
from gpuagg.schemes.window import reach
from gpuagg.study.checked import CheckedStudy, Problem

# A timing ends with the first call that takes so long.
_SECONDS = 0.05

# The members that fill a core's vectors, and a large GPU. A GPU's have at most so many cells in all.
_FOR_A_CORE, _FOR_A_GPU, _MOST_CELLS = 8, 1024, 2**22

# float32 is suggested on a GPU on which it is at least so many times as fast as float64.
_WORTH_FLOAT32 = 8


class Timing(NamedTuple):
    """A device's `rate`, in steps or iterations of one member a second, and its float32's speed over its float64's."""

    device: str
    rate: float
    float32_lead: int


class Verdict(NamedTuple):
    """Whether the GPUs are the faster, with the `reason` in a clause."""

    takes_gpus: bool
    reason: str


@dataclass(frozen=True)
class _Trial:
    """Some members to time, on the backend of this `name`. It is sent to a worker and called there."""

    name: str
    problem: Problem
    grid: Grid
    swept: Parameters
    members: int

    def __call__(self) -> Timing:
        backend = load(self.name, self.problem)
        if isinstance(backend, CupyBackend):
            device = backend.device
            name, mark, float32_lead = device.name, (device.name, device.processors), device.float32_lead
        else:
            name, mark, float32_lead = self.name, (f"{self.name} {platform.node()} {platform.machine()}", 1), 1
        return Timing(name, _remembered(f"speed {mark} {self._kernel()}", lambda: self._rate(backend)), float32_lead)

    def _kernel(self) -> str:
        """All that a rate depends on. Sizes count only to a factor of two, so that similar studies share a timing."""
        problem, model = self.problem, self.problem.model
        sizes = [round(math.log2(size)) for size in (scheme_of(problem).cost(problem, self.grid.cells), self.members)]
        functions = [function and function.value for function in (model.flux, model.diffusion, model.attraction)]
        return repr(
            (gpuagg.__version__, problem.scheme, problem.precision, functions, model.drift, model.growth, sizes)
        )

    def _rate(self, backend: Backend) -> float:
        batch, _ = prepare(self.problem, self.swept, self.members)
        return 0.0 if batch is None else _work_a_second(backend, batch, self.grid, self.problem)


def compare_devices(study: CheckedStudy, on_gpus: Executor, cores: int) -> Verdict | None:
    """Time one of the executor's GPUs and one core. Returns None if the sampled members have nothing to time."""
    problem, sample = study.problem, evenly(len(study), _FOR_A_CORE)
    batch, _ = prepare(problem, study.sweep.values(sample), len(sample))
    if batch is None:
        return None
    start, end = problem.domain or reach(batch, problem.times[-1])
    grid = Grid.covering(start, end, problem.dx)

    def trial(name: str, most: int) -> _Trial:
        members = evenly(len(study), max(most, 1))
        return _Trial(name, problem, grid, study.sweep.values(members), len(members))

    gpus, cores = on_gpus.workers, min(cores, len(study))
    fitting = _MOST_CELLS // max(grid.cells, problem.resolution)
    gpu = on_gpus.call(trial("cupy", min(_FOR_A_GPU, math.ceil(len(study) / gpus), fitting)))
    core = trial(on_this_cpu("auto"), min(_FOR_A_CORE, math.ceil(len(study) / cores), fitting))()
    if not (gpu.rate and core.rate):
        return None

    lead = gpus * gpu.rate / (cores * core.rate)
    devices = f"{gpus} × {gpu.device}" if gpus > 1 else gpu.device
    processor = f"{cores} core{'s' * (cores > 1)}"
    faster, slower = (devices, processor) if lead > 1 else (processor, devices)
    reason = (
        f"in a short timing of this study's kernel, {faster} ran {max(lead, 1 / lead):,.1f} times as fast as {slower}"
    )
    can_use_float32 = problem.precision == "float64" and problem.scheme != "lagrangian" and not problem.tolerance
    if can_use_float32 and gpu.float32_lead >= _WORTH_FLOAT32:
        reason += f'; solver.precision = "float32" may help, which this GPU computes {gpu.float32_lead} times as fast'
    return Verdict(lead > 1, reason)


def _remembered(key: str, measure: Callable[[], float]) -> float:
    """The rate that the cache has under this key, or else a new one."""
    if saved := disk.load(key):
        return float(saved)
    if rate := measure():
        disk.save(key, repr(rate).encode())
    return rate


def _work_a_second(backend: Backend, batch: Batch, grid: Grid, problem: Problem) -> float:
    """The best rate among ever longer calls, since a busy machine only slows a call."""
    end = problem.times[-1:]
    request = Request.of(grid, problem.walls, (), ring=problem.ring)
    stepping = batch.stepping(backend, Output(request, end, 1), math.inf)
    stepping.begin(end)
    is_alive, length, seconds, best = np.ones(len(batch), bool), 1, 0.0, 0.0
    while seconds < _SECONDS and (work := np.minimum(stepping.work_left() * is_alive, length)).any():
        began = perf_counter()
        progress = stepping.advance(work)
        seconds = perf_counter() - began
        is_alive[list(progress.failures)] = False
        best, length = max(best, float(progress.work.sum()) / seconds), 4 * length
    return best
