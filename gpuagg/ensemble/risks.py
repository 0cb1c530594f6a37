"""Rank members by the error that they are likely to have, from the peak densities that their run has produced.

The ranks only choose the members that the spot check solves again. Each suits other models, and the best comes first.
"""

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.schemes.batch import Batch
from gpuagg.schemes.equation import Equation

RISKS = 4

_SAMPLES = np.linspace(0, 1, 17)

# It fits into float32.
_GREATEST = 1e30


@np.errstate(all="ignore")
def risks(batch: Batch, times: Floats, peaks: Floats) -> Floats:
    """(members, `RISKS`), from `peaks` (members, times). The larger a risk, the larger the error tends to be."""
    equation, peaks = batch.equation, np.where(times > 0, peaks, np.nan)
    first_peak = np.diff(batch.start.v).max(axis=1, keepdims=True)[batch.start.kind] / equation.dx
    width, first_width = equation.mass[:, None] / peaks, equation.mass[:, None] / first_peak
    if batch.particles:
        # Particles are coarse for a narrow group, for mass that has spread or gathered much, and for deep tails.
        has_deep_tails = batch.particles.has_deep_tails()[:, None]
        at_each_time = [1 / width, width, has_deep_tails / width, first_width / width]
    else:
        at_each_time = _of_the_papers_scheme(batch, times, peaks, width, first_width)
    return np.fmax.reduce(at_each_time, axis=2, initial=0.0).T.clip(max=_GREATEST)


def _of_the_papers_scheme(
    batch: Batch, times: Floats, peaks: Floats, width: Floats, first_width: Floats
) -> list[Floats]:
    """That scheme adds a viscosity to the model's own diffusion, and so spreads each edge too far."""
    equation = batch.equation
    viscosity = batch.bounds.speed[:, None] * equation.dx / 2
    pressures = equation.diffusion.value_within(peaks) - equation.diffusion.value_within(np.zeros_like(viscosity))
    diffusivity = pressures / peaks
    share = viscosity / (diffusivity + viscosity)
    # After about this time, Φ has steepened or spread an edge more than diffusion can.
    overtaken = (diffusivity + viscosity) / _relative_speed(equation) ** 2

    def added_spread(until: Floats | float) -> Floats:
        duration = np.fmin(times, until)
        return np.sqrt((diffusivity + viscosity) * duration) - np.sqrt(diffusivity * duration)

    # Smearing lowers the peak itself, so the first width stands in for the true one too.
    return [
        added_spread(4 * overtaken) / width,
        added_spread(overtaken) / first_width * share,
        added_spread(np.inf) / first_width * share,
        equation.dx / width,
    ]


def _relative_speed(equation: Equation) -> Floats:
    """Half the range of Φ', as a column."""
    mass = equation.mass[:, None]
    v = mass * _SAMPLES
    return np.ptp(np.diff(equation.flux.value_within(v, mass)) / np.diff(v), axis=1, keepdims=True) / 2
