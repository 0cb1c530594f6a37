"""Solve the page's latest study in a thread. Requests that a newer one has overtaken are dropped."""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from time import perf_counter, sleep
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from gpuagg.arrays import evenly
from gpuagg.ensemble.backend_choice import load, on_this_cpu
from gpuagg.errors import GpuaggError
from gpuagg.marching import start_march
from gpuagg.marching.march import Report, Schedule
from gpuagg.model.grid import Grid
from gpuagg.plot.history import History, cropped
from gpuagg.schemes.batch import prepare, scheme_of
from gpuagg.schemes.window import reach
from gpuagg.status import ADVICE, Failure, Status
from gpuagg.study.checked import Problem, check_again

MOST_TIMES = 200

# A solve that has taken so long is interrupted for a coarse one. After such a solve, the coarse one comes first.
_PATIENCE_SECONDS = 0.06
_GRACE_SECONDS = 0.1

# The solver pauses so long after a coarse answer, or it would hold the GIL while the server tries to send that.
_SENDING_SECONDS = 0.01

# A history has at most so many values. A larger one gets fewer times.
_MOST_VALUES = 2**24

_KEY_AT_FAULT = {
    Status.BAD_FLUX: "model.flux",
    Status.BAD_DIFFUSION: "model.diffusion",
    Status.BAD_ATTRACTION: "model.attraction",
    Status.BAD_DRIFT: "model.drift",
    Status.BAD_GROWTH: "model.growth",
    Status.BAD_INITIAL_DATA: "initial",
}


class Answer(NamedTuple):
    """A `history`, if there is one, with a `remark` on its accuracy. A `fault` begins with its key, if it has one."""

    history: History | None
    remark: str = ""
    fault: str = ""
    window: list[float] | None = None
    parameters: Mapping[str, float] = MappingProxyType({})


class LatestSolver:
    """Solves one study at a time. `show` gets a request's number and its answers, in the solver's thread."""

    def __init__(self, show: Callable[[int, Answer], None]) -> None:
        self._show = show
        self._thread = ThreadPoolExecutor(1, "gpuagg-viewer")
        self._lock = threading.Lock()
        self.latest = 0
        self._was_slow = False

    def ask(self, keys: dict[str, Any]) -> None:
        self._thread.submit(self._answer, self.cancel(), keys)

    def cancel(self) -> int:
        """End all requests so far, and return the number of the next."""
        with self._lock:
            self.latest += 1
            return self.latest

    def close(self) -> None:
        self.cancel()
        self._thread.shutdown(wait=False)

    def _answer(self, number: int, keys: dict[str, Any]) -> None:
        if number != self.latest:
            return
        began = perf_counter()

        def go_on(_: int) -> None:
            """A request that is outdated gets a moment to finish, or no picture would come while the user drags."""
            if number != self.latest and perf_counter() > began + _GRACE_SECONDS:
                raise CancelledError

        try:
            problem = check_again(keys, Path()).problem
            patience, self._was_slow = 0.0 if self._was_slow else _PATIENCE_SECONDS, True
            answer = _solve(problem, patience, go_on, partial(self._show, number))
            self._was_slow = perf_counter() > began + _PATIENCE_SECONDS
            self._show(number, answer)
        except CancelledError:
            pass
        except GpuaggError as error:
            self._show(number, Answer(None, fault=str(error)))
        except Exception as error:
            # Nobody waits for this thread, so the page must tell.
            self._show(number, Answer(None, fault=f"gpuagg has failed: {error!r}"))


def _solve(problem: Problem, patience: float, go_on: Report, show_rough: Callable[[Answer], None]) -> Answer:
    """The answer within the tolerance. After `patience` seconds, a coarse one is shown on the way."""
    began, has_shown = perf_counter(), False

    def report(steps: int) -> None:
        nonlocal has_shown
        go_on(steps)
        if not has_shown and perf_counter() >= began + patience:
            has_shown, scheme = True, scheme_of(problem)
            rough = _march(scheme.refine(problem, scheme.rough_resolution), go_on)
            if not rough.fault:
                show_rough(rough)
                sleep(_SENDING_SECONDS)

    return _march(problem, report)


def _march(problem: Problem, report: Report) -> Answer:
    batch, refused = prepare(problem, {}, 1)
    if batch is None:
        return Answer(None, fault=_in_words(refused[0]))
    start, end = problem.domain or reach(batch, problem.times[-1])
    grid = Grid.covering(start, end, problem.dx)
    times = problem.times[evenly(len(problem.times), int(np.clip(_MOST_VALUES // grid.cells, 2, MOST_TIMES)))]
    backend = load(on_this_cpu("auto"), problem)
    march = start_march(backend, batch, Schedule(grid, times, ["u"], len(times)), report, problem.tolerance)
    u = march.observe(range(len(times))).u[0]

    error = march.totals().get("error_estimate", [np.nan])[0]
    remark = "" if np.isnan(error) else f"Estimated error: {100 * error:.2g}% of the mass."
    fault = _in_words(march.failures[0]) if march.failures else ""
    history = cropped(u, times, grid, problem.walls or problem.ring)
    remark = remark if problem.tolerance else "Coarse preview; refining..."
    return Answer(history, remark, fault, list(grid.domain), problem.fixed)


def _in_words(failure: Failure) -> str:
    key = _KEY_AT_FAULT.get(failure.status)
    return f"{f'{key}: ' if key else ''}{failure.cause} {ADVICE[failure.status]}"
