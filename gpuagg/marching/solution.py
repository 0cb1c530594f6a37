"""A batch's variables under the store's names, one part of the saved times after another."""

from collections.abc import Collection

import numpy as np

from gpuagg.arrays import Floats, State
from gpuagg.backends import Backend
from gpuagg.marching import start_march
from gpuagg.marching.march import Course, Report
from gpuagg.schemes.batch import Batch
from gpuagg.schemes.equation import Equation, total_flux
from gpuagg.schemes.observing.borders import BorderFlux
from gpuagg.schemes.observing.diagnostics import Diagnoser
from gpuagg.status import Failure
from gpuagg.study.checked import Problem


class Solution:
    """A march, and the diagnostics among `variables` that follow from it."""

    def __init__(
        self,
        problem: Problem,
        backend: Backend,
        batch: Batch,
        course: Course,
        variables: Collection[str],
        report: Report,
    ) -> None:
        self._march = start_march(problem, backend, batch, course, report)
        self._diagnoser = Diagnoser(self._march.request, variables, course.times, _border_flux(problem, batch.equation))

    @property
    def failures(self) -> dict[int, Failure]:
        return self._march.failures

    def histories(self, part: range) -> dict[str, Floats]:
        """The variables that have a time, for the next part."""
        u, table = self._march.observe(part)
        return {"u": u, **self._diagnoser.add_times(part.start, table)}

    def totals(self) -> dict[str, np.ndarray]:
        """The others, after the last part."""
        totals = self._march.totals() | self._diagnoser.totals()
        if "settling_time" in totals:
            totals["settling_time"][self._march.lacks_tails()] = np.nan
        return totals

    def state(self) -> State:
        return {**self._march.state(), **self._diagnoser.state()}

    def restore(self, state: State) -> None:
        self._march.restore(state)
        self._diagnoser.restore(state)


def _border_flux(problem: Problem, equation: Equation) -> BorderFlux:
    flux = total_flux(equation.flux, equation.diffusion, equation.mass)
    if problem.particles:
        return BorderFlux(flux, problem.dx, problem.walls)
    return BorderFlux(flux, problem.dx, problem.walls, equation.transport, float(np.finfo(problem.precision).eps))
