"""Check a problem's members, and have its scheme prepare them as a batch."""

from collections.abc import Mapping

import numpy as np

from gpuagg.arrays import Integers, Parameters, chosen
from gpuagg.model.curves import Curves
from gpuagg.model.grid import Grid
from gpuagg.model.model import TOTAL_MASS
from gpuagg.schemes.checks import checked_speed, require_empty_edges, require_inside
from gpuagg.schemes.eo.scheme import EngquistOsher
from gpuagg.schemes.equation import Equation
from gpuagg.schemes.finite_volume.scheme import FiniteVolume
from gpuagg.schemes.lagrangian.scheme import Lagrangian
from gpuagg.schemes.scheme import Batch, Bounds, Members, RefinableBatch, Scheme
from gpuagg.schemes.sharing import shared_pieces
from gpuagg.status import Failure, Refusal
from gpuagg.study.checked import Problem

# By the value of `solver.scheme`.
SCHEMES: Mapping[str, Scheme] = {"eo": EngquistOsher(), "lagrangian": Lagrangian(), "finite_volume": FiniteVolume()}


def scheme_of(problem: Problem) -> Scheme:
    return SCHEMES[problem.scheme]


def prepare(problem: Problem, swept: Parameters, members: int) -> tuple[Batch | None, dict[int, Failure]]:
    """The batch of the members that can be solved, if any, and why each of the others cannot."""
    rows = np.arange(members)
    failures: dict[int, Failure] = {}
    while len(rows):
        try:
            return assemble(problem, swept, rows), failures
        except Refusal as refusal:
            failures |= {int(rows[i]): failure for i, failure in refusal.failures.items()}
            rows = np.delete(rows, list(refusal.failures))
    return None, failures


def prepare_refinable(problem: Problem, swept: Parameters, members: int) -> RefinableBatch | None:
    """The batch of those members that can be solved, for a problem that comes from `Scheme.refine`."""
    batch, _ = prepare(problem, swept, members)
    assert batch is None or isinstance(batch, RefinableBatch)
    return batch


# Overflow and NaN are bad input here, which the checks name.
@np.errstate(all="ignore")
def assemble(problem: Problem, swept: Parameters, rows: Integers, bounds: Bounds | None = None) -> Batch:
    """The batch of these rows of `swept`, or a `Refusal`. With their `bounds` from `prepare`, checks are skipped."""
    model, count = problem.model, len(rows)
    parameters = problem.parameters(chosen(swept, rows), count)
    start = model.initial.primitive(parameters, count, problem.dx)
    parameters[TOTAL_MASS] = start.mass

    walls = None
    if problem.domain:
        window = Grid.covering(problem.domain[0], problem.domain[1], problem.dx)
        if problem.walls:
            walls = window
            require_inside(start, walls, "walls")
        elif problem.ring:
            require_inside(start, window, "ends of the ring")
        else:
            require_empty_edges(start, window)

    flux = Curves.bind(model.flux, parameters, count)
    diffusion = Curves.bind(model.diffusion, parameters, count)
    speed = bounds.speed if bounds else checked_speed(flux, start.mass)
    equation = Equation(flux, diffusion, shared_pieces(flux, start.mass), problem.dx, walls, problem.ring)
    members = Members(rows, parameters, equation, start, speed, problem.integrals.constants(parameters))
    return scheme_of(problem).prepare(problem, members, bounds)
