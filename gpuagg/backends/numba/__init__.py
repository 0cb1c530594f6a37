"""The default on a CPU: compiled loops around vector code that is generated from the formula trees."""

from gpuagg.arrays import Floats
from gpuagg.backends import Capacity
from gpuagg.backends.numba import particles, stepper
from gpuagg.model.curves import Curves
from gpuagg.model.model import Model
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.lagrangian.tables import Tables
from gpuagg.schemes.observing.request import Request


class NumbaBackend:
    def compile(self, model: Model, precision: str, in_mass_coordinates: bool) -> None:
        if in_mass_coordinates:
            particles.code_for(model.diffusion)
        else:
            stepper.code_for(model.flux, model.diffusion, precision)

    def stepper(
        self, equation: Equation, v: Floats, precision: str, request: Request, capacity: Capacity
    ) -> stepper.NumbaStepper:
        return stepper.NumbaStepper(equation, v, precision, request, capacity)

    def particle_stepper(
        self, diffusion: Curves, tables: Tables, request: Request, capacity: Capacity
    ) -> particles.NumbaParticles:
        return particles.NumbaParticles(diffusion, tables, request, capacity)
