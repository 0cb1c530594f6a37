"""Take a batch through its saved times, with any scheme and on any backend."""

from gpuagg.marching.march import March, Report, Schedule, SingleMarch
from gpuagg.marching.refining import RefinedMarch
from gpuagg.schemes.backend import Backend
from gpuagg.schemes.scheme import Batch, RefinableBatch


def start_march(backend: Backend, batch: Batch, schedule: Schedule, report: Report, tolerance: float | None) -> March:
    """The march of a batch: one run, or as many as a `tolerance` needs."""
    if tolerance is None:
        return SingleMarch(backend, batch, schedule, report)
    assert isinstance(batch, RefinableBatch)
    return RefinedMarch(backend, batch, schedule, report, tolerance)
