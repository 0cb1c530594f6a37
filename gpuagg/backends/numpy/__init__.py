"""The reference, which compiles nothing: the steps and the loops over cells are operations on arrays."""

from gpuagg.arrays import Floats
from gpuagg.backends.host_cells import HostCells
from gpuagg.backends.host_densities import VALUES_IN_MEMORY, HostDensities
from gpuagg.backends.numpy.nodes import NumpyNodes
from gpuagg.backends.numpy.particles import NumpyParticles
from gpuagg.compiler.host import LoopFunction, in_numpy
from gpuagg.model.curves import Curves
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.finite_volume.scheme import marching_loop
from gpuagg.schemes.finite_volume.start import Start
from gpuagg.schemes.lagrangian.tables import Tables
from gpuagg.schemes.stepping import Observation
from gpuagg.study.checked import Problem


class NumpyBackend:
    def compile(self, problem: Problem) -> None:
        """There is nothing to do: a formula evaluates its own tree."""

    def on_host(self, loop: LoopFunction) -> LoopFunction:
        return in_numpy(loop)

    def room_for_densities(self) -> int:
        return VALUES_IN_MEMORY

    def densities(self, shape: tuple[int, int, int]) -> HostDensities:
        return HostDensities(shape)

    def node_stepper(self, equation: Equation, v: Floats, observation: Observation) -> NumpyNodes:
        return NumpyNodes(equation, v, observation)

    def particle_stepper(self, diffusion: Curves, tables: Tables, observation: Observation) -> NumpyParticles:
        return NumpyParticles(diffusion, tables, observation)

    def cell_stepper(self, start: Start, observation: Observation) -> HostCells:
        return HostCells(in_numpy, in_numpy(marching_loop(start.terms)), start, observation)
