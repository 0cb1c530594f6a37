"""Take a batch through its saved times on any backend."""

from gpuagg.backends import Backend
from gpuagg.marching.explicit import ExplicitMarch
from gpuagg.marching.march import Course, March, Report
from gpuagg.marching.particles import ParticleMarch
from gpuagg.marching.refining import RefinedMarch
from gpuagg.schemes.batch import Batch
from gpuagg.study.checked import Problem


def start_march(problem: Problem, backend: Backend, batch: Batch, course: Course, report: Report) -> March:
    """With the problem's scheme."""
    if problem.tolerance:
        return RefinedMarch(backend, batch, course, report, problem.tolerance)
    if problem.particles:
        return ParticleMarch(backend, batch, course, report)
    return ExplicitMarch(backend, batch, course, report, problem.precision)
