"""Guesses at the error of the paper's scheme. It adds a viscosity to the model's diffusion, and so smears each edge."""

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.scheme import Batch

_SAMPLES = np.linspace(0, 1, 17)


def smearing(batch: Batch, times: Floats, peaks: Floats) -> list[Floats]:
    """Several measures of the added spread over a group's width, each (members, times). Each suits other models."""
    equation, mass = batch.equation, batch.equation.mass[:, None]
    width, first_width = mass / peaks, mass / batch.initial_peak()[:, None]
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
    slopes = np.diff(equation.flux.value_within(v, mass)) / np.diff(v)
    return np.ptp(slopes, axis=1, keepdims=True) / 2
