"""What the schemes ask of a device."""

from typing import Protocol

from gpuagg.arrays import Floats
from gpuagg.compiler.host import LoopFunction
from gpuagg.model.curves import Curves
from gpuagg.schemes.eo.stepping import NodeStepper
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.finite_volume.start import Start
from gpuagg.schemes.finite_volume.stepping import CellStepper
from gpuagg.schemes.lagrangian.stepping import ParticleStepper
from gpuagg.schemes.lagrangian.tables import Tables
from gpuagg.schemes.stepping import Densities, Observation
from gpuagg.study.checked import Problem


class Backend(Protocol):
    def compile(self, problem: Problem) -> None:
        """Compile all that a stepper for this problem will need."""

    def on_host(self, loop: LoopFunction) -> LoopFunction:
        """The `Host` for the little work that stays on this machine's processor."""

    def room_for_densities(self) -> int:
        """How many values of u a batch should keep at most."""

    def densities(self, shape: tuple[int, int, int]) -> Densities:
        """Memory for u of this shape, filled with zeros."""

    def node_stepper(self, equation: Equation, v: Floats, observation: Observation) -> NodeStepper:
        """A stepper of the paper's scheme. It marches in the precision of `v`, and takes that array for its own."""

    def particle_stepper(self, diffusion: Curves, tables: Tables, observation: Observation) -> ParticleStepper:
        """A stepper of the scheme in mass coordinates."""

    def cell_stepper(self, start: Start, observation: Observation) -> CellStepper:
        """A stepper of finite volumes. It takes the arrays of the start for its own."""
