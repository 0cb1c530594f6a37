"""The GPU: CUDA kernels with the time loop inside, launched through CuPy."""

from dataclasses import dataclass

from gpuagg.arrays import Floats
from gpuagg.backends.cupy.cells import CellLayout, CupyCells, marching_kernel
from gpuagg.backends.cupy.densities import CupyDensities, room_on
from gpuagg.backends.cupy.device import Device
from gpuagg.backends.cupy.kernels import compiled
from gpuagg.backends.cupy.layout import Layout, ParticleLayout
from gpuagg.backends.cupy.nodes import CupyNodes
from gpuagg.backends.cupy.observer import observing_kernel
from gpuagg.backends.cupy.particles import CupyParticles, kernels_for
from gpuagg.backends.cupy.printer import kernel_source
from gpuagg.compiler.host import LoopFunction, compiled_if_possible
from gpuagg.model.curves import Curves
from gpuagg.schemes.batch import scheme_of
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.finite_volume.start import Start
from gpuagg.schemes.finite_volume.terms import Terms
from gpuagg.schemes.lagrangian.tables import Tables
from gpuagg.schemes.stepping import Observation
from gpuagg.study.checked import Problem


@dataclass(frozen=True)
class CupyBackend:
    """A GPU that so many `batches` share. A `layout` is used in place of the one that suits them."""

    device: Device
    batches: int = 1
    layout: Layout | ParticleLayout | CellLayout | None = None

    def compile(self, problem: Problem) -> None:
        if problem.scheme == "eo":
            compiled(self.device, kernel_source(problem.model.flux, problem.model.diffusion, problem.precision))
        elif problem.scheme == "finite_volume":
            marching_kernel(self.device, Terms.of(problem), problem.precision, in_shared=True)
        else:
            kernels_for(self.device, problem.model.diffusion)
        observing_kernel(self.device, scheme_of(problem).observing_loop(problem))

    def on_host(self, loop: LoopFunction) -> LoopFunction:
        return compiled_if_possible(loop)

    def room_for_densities(self) -> int:
        return room_on(self.device, self.batches)

    def densities(self, shape: tuple[int, int, int]) -> CupyDensities:
        return CupyDensities(self.device, shape)

    def node_stepper(self, equation: Equation, v: Floats, observation: Observation) -> CupyNodes:
        assert isinstance(self.layout, Layout | None)
        source = kernel_source(equation.flux.function, equation.diffusion.function, v.dtype.name)
        kernels = compiled(self.device, source)
        return CupyNodes(kernels, equation, v, observation, layout=self.layout, batches=self.batches)

    def particle_stepper(self, diffusion: Curves, tables: Tables, observation: Observation) -> CupyParticles:
        assert isinstance(self.layout, ParticleLayout | None)
        return CupyParticles(self.device, diffusion, tables, observation, layout=self.layout)

    def cell_stepper(self, start: Start, observation: Observation) -> CupyCells:
        assert isinstance(self.layout, CellLayout | None)
        return CupyCells(self.device, start, observation, layout=self.layout)
