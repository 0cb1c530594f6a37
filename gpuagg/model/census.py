"""Initial data that is a census of individuals."""

from dataclasses import dataclass

import numpy as np

from gpuagg.arrays import Floats, Integers, Parameters
from gpuagg.errors import GpuaggError
from gpuagg.model.initial import InitialData, Points, values_of
from gpuagg.model.outline import Outline
from gpuagg.model.tree import Formula, named
from gpuagg.status import Status, refuse

# The parameter that chooses a member's census: 0 for the observed one, and from 1 on a redrawn one. No user can have a
# parameter with a space in its name.
CENSUS_NUMBER = "census number"


@dataclass(frozen=True)
class Census(Points):
    """`u` is the individuals in a unit of length, and `scale` those in a unit of mass.

    Each row of `redrawn` is a `u` that chance might have given instead.
    """

    scale: Formula
    redrawn: Floats | None = None

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return (self.scale,) if self.redrawn is None else (self.scale, named(CENSUS_NUMBER))

    def outlines(self, parameters: Parameters, members: int) -> list[Outline]:
        censuses, census_of = self._censuses(parameters, members)
        outlines = [census.outlines({}, 1)[0] for census in censuses]
        return [outlines[i] for i in census_of.tolist()]

    def mass_left_of(self, parameters: Parameters, nodes: Floats) -> Floats:
        (scale,) = values_of((self.scale,), parameters, len(nodes))
        refuse(~(scale > 0), Status.BAD_INITIAL_DATA, lambda i: f"fit.scale must be positive, not {scale[i]:g}.")
        censuses, census_of = self._censuses(parameters, len(nodes))
        individuals = np.vstack([census.mass_left_of({}, nodes[:1]) for census in censuses])
        return individuals[census_of] / scale[:, None]

    def _censuses(self, parameters: Parameters, members: int) -> tuple[list[Points], Integers]:
        """The censuses that the members start from, and each member's position among them."""
        if self.redrawn is None:
            return [Points(self.x, self.u)], np.zeros(members, np.intp)
        numbers, census_of = np.unique(parameters[CENSUS_NUMBER].astype(int), return_inverse=True)
        return [Points(self.x, self.redrawn[number - 1] if number else self.u) for number in numbers], census_of


class AwaitedCensus(InitialData):
    """The initial data of a study that has none of its own. A fit puts a `Census` in its place."""

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return ()

    def support(self, parameters: Parameters, members: int) -> tuple[Floats, Floats]:
        raise self._refusal()

    def mass_left_of(self, parameters: Parameters, nodes: Floats) -> Floats:
        raise self._refusal()

    def outlines(self, parameters: Parameters, members: int) -> list[Outline]:
        raise self._refusal()

    @staticmethod
    def _refusal() -> GpuaggError:
        return GpuaggError(
            'initial is missing: only a fit can start from fit.start = "census". To start from a census here, give '
            "it as initial.file, with the columns from, to and count."
        )
