"""The default on a CPU: compiled loops around vector code that is generated from the model's formulas."""

from gpuagg.arrays import Floats
from gpuagg.backends.cpu import nodes, particles
from gpuagg.backends.host_cells import HostCells
from gpuagg.backends.host_densities import VALUES_IN_MEMORY, HostDensities
from gpuagg.compiler.host import LoopFunction
from gpuagg.compiler.llvm.loops import loop_for
from gpuagg.model.curves import Curves
from gpuagg.schemes.batch import scheme_of
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.finite_volume.scheme import marching_loop
from gpuagg.schemes.finite_volume.start import Start
from gpuagg.schemes.finite_volume.terms import Terms
from gpuagg.schemes.lagrangian.tables import Tables
from gpuagg.schemes.stepping import Observation
from gpuagg.study.checked import Problem


class CpuBackend:
    def compile(self, problem: Problem) -> None:
        if problem.scheme == "eo":
            nodes.code_for(problem.model.flux, problem.model.diffusion, problem.precision)
        elif problem.scheme == "finite_volume":
            loop_for(marching_loop(Terms.of(problem)), problem.precision)
        else:
            particles.code_for(problem.model.diffusion)
        loop_for(scheme_of(problem).observing_loop(problem))

    def on_host(self, loop: LoopFunction) -> LoopFunction:
        return loop_for(loop)

    def room_for_densities(self) -> int:
        return VALUES_IN_MEMORY

    def densities(self, shape: tuple[int, int, int]) -> HostDensities:
        return HostDensities(shape)

    def node_stepper(self, equation: Equation, v: Floats, observation: Observation) -> nodes.CpuNodes:
        return nodes.CpuNodes(equation, v, observation)

    def particle_stepper(self, diffusion: Curves, tables: Tables, observation: Observation) -> particles.CpuParticles:
        return particles.CpuParticles(diffusion, tables, observation)

    def cell_stepper(self, start: Start, observation: Observation) -> HostCells:
        loop = loop_for(marching_loop(start.terms), start.changing.u.dtype.name)
        return HostCells(loop_for, loop, start, observation)
