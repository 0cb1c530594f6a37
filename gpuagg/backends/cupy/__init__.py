"""The GPU: CUDA kernels with the time loop inside, launched through CuPy."""

from dataclasses import dataclass

from gpuagg.arrays import Floats
from gpuagg.backends import Capacity
from gpuagg.backends.cupy.device import Device
from gpuagg.backends.cupy.kernels import compiled
from gpuagg.backends.cupy.layout import Layout, ParticleLayout
from gpuagg.backends.cupy.observer import observing_kernel
from gpuagg.backends.cupy.particles import CupyParticles, kernels_for
from gpuagg.backends.cupy.printer import kernel_source
from gpuagg.backends.cupy.stepper import CupyStepper
from gpuagg.model.curves import Curves
from gpuagg.model.model import Model
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.lagrangian.tables import Tables
from gpuagg.schemes.observing.nodes import observe_nodes_loop
from gpuagg.schemes.observing.particles import observe_particles_loop
from gpuagg.schemes.observing.request import Request


@dataclass(frozen=True)
class CupyBackend:
    """So many `batches` share the device. A `layout` is used in place of the one that suits them."""

    device: Device
    batches: int = 1
    layout: Layout | ParticleLayout | None = None

    def compile(self, model: Model, precision: str, in_mass_coordinates: bool) -> None:
        if in_mass_coordinates:
            kernels_for(self.device, model.diffusion)
        else:
            compiled(self.device, kernel_source(model.flux, model.diffusion, precision))
        observing_kernel(self.device, observe_particles_loop if in_mass_coordinates else observe_nodes_loop)

    def stepper(
        self, equation: Equation, v: Floats, precision: str, request: Request, capacity: Capacity
    ) -> CupyStepper:
        assert not isinstance(self.layout, ParticleLayout)
        kernels = compiled(self.device, kernel_source(equation.flux.function, equation.diffusion.function, precision))
        return CupyStepper(kernels, self.layout, self.batches, equation, v, precision, request, capacity)

    def particle_stepper(
        self, diffusion: Curves, tables: Tables, request: Request, capacity: Capacity
    ) -> CupyParticles:
        assert not isinstance(self.layout, Layout)
        return CupyParticles(self.device, self.layout, diffusion, tables, request, capacity)
