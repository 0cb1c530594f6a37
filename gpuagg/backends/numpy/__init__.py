"""The reference: array operations, batched over members."""

from gpuagg.arrays import Floats
from gpuagg.backends import Capacity
from gpuagg.backends.numpy.particles import NumpyParticles
from gpuagg.backends.numpy.stepper import NumpyStepper
from gpuagg.model.curves import Curves
from gpuagg.model.model import Model
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.lagrangian.tables import Tables
from gpuagg.schemes.observing.request import Request


class NumpyBackend:
    def compile(self, model: Model, precision: str, in_mass_coordinates: bool) -> None:
        """There is nothing to do: a formula evaluates its own tree."""

    def stepper(
        self, equation: Equation, v: Floats, precision: str, request: Request, capacity: Capacity
    ) -> NumpyStepper:
        return NumpyStepper(equation, v, precision, request, capacity)

    def particle_stepper(
        self, diffusion: Curves, tables: Tables, request: Request, capacity: Capacity
    ) -> NumpyParticles:
        return NumpyParticles(diffusion, tables, request, capacity)
