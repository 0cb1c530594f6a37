"""The model's formulas as the marching loop calls them. They are constants of its code."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Parameters
from gpuagg.model.curves import NEAR_ZERO_IN
from gpuagg.model.function import ARGUMENT, Function, LoopFormula
from gpuagg.model.tree import constant, with_reciprocals
from gpuagg.schemes.finite_volume.fields import Member
from gpuagg.study.checked import Problem

_OF_DRIFT, _OF_GROWTH = ("x", "time"), ("u", "x", "time")


class Precision(NamedTuple):
    """The numbers that depend on the precision of the march.

    Attributes:
        round_off: A share that is well above the round-off of a sum.
        near_zero: A formula is taken here in place of 0, so that one such as u * log(u) has its limit.
        nothing: A formula that tends to 0 is below this at `near_zero`.
        faint: A density below this share of the first peak is set to 0, before it becomes a slow subnormal number.
        tiny, huge: The ends of the range of numbers, with a margin.
        secant: A secant of Φ is taken only over more than this share of the mass.
    """

    round_off: float
    near_zero: float
    nothing: float
    faint: float
    tiny: float
    huge: float
    secant: float


_PRECISIONS = {
    "float64": Precision(1e-13, NEAR_ZERO_IN["float64"], 1e-20, 1e-100, 1e-300, 1e100, 1e-5),
    "float32": Precision(1e-5, NEAR_ZERO_IN["float32"], 1e-8, 1e-25, 1e-37, 1e30, 3e-3),
}


class Term(NamedTuple):
    """A formula whose constants begin at `first_constant` in a member's row of them."""

    formula: LoopFormula
    first_constant: int


class Terms(NamedTuple):
    """A problem's formulas, and what the loop may leave out for it."""

    flux: Term
    flux_slope: Term
    diffusion: Term
    diffusivity: Term
    drift: Term
    growth: Term
    precision: Precision
    ring: bool
    has_flux: bool
    flux_has_kinks: bool
    has_attraction: bool
    pulls_itself: bool
    has_drift: bool
    has_growth: bool
    drift_has_x: bool
    growth_has_x: bool
    drift_has_time: bool
    growth_has_time: bool

    @classmethod
    def of(cls, problem: Problem) -> "Terms":
        model = problem.model
        drift, growth = model.drift or constant(0.0), model.growth or constant(0.0)
        flux, diffusion = _without_divisions(model.flux), _without_divisions(model.diffusion)
        drift_formula = LoopFormula.of(with_reciprocals(drift, _OF_DRIFT), _OF_DRIFT)
        growth_formula = LoopFormula.of(with_reciprocals(growth, _OF_GROWTH), _OF_GROWTH)
        first_of_diffusion = len(flux.constants)
        first_of_drift = first_of_diffusion + len(diffusion.constants)
        return cls(
            flux=Term(flux.for_loops(flux.value), 0),
            flux_slope=Term(flux.for_loops(flux.slope), 0),
            diffusion=Term(diffusion.for_loops(diffusion.value), first_of_diffusion),
            diffusivity=Term(diffusion.for_loops(diffusion.slope), first_of_diffusion),
            drift=Term(drift_formula, first_of_drift),
            growth=Term(growth_formula, first_of_drift + len(drift_formula.constants)),
            precision=_PRECISIONS[problem.precision],
            ring=problem.ring,
            has_flux=ARGUMENT in model.flux.value.names,
            flux_has_kinks=model.flux.value.has_branches,
            has_attraction=model.attraction is not None,
            pulls_itself=model.attraction is not None or not model.flux.is_linear,
            has_drift=model.drift is not None,
            has_growth=model.growth is not None,
            drift_has_x="x" in drift.names,
            growth_has_x="x" in growth.names,
            drift_has_time="time" in drift.names,
            growth_has_time="time" in growth.names,
        )

    def constants(self, parameters: Parameters, members: int) -> Floats:
        """A row for each member."""
        formulas = [
            formula
            for term in (self.flux, self.diffusion, self.drift, self.growth)
            for formula in term.formula.constants
        ]
        rows = np.empty((members, len(formulas)))
        for column, formula in zip(rows.T, formulas, strict=True):
            column[:] = formula.evaluate(parameters)
        return rows


@lru_cache(maxsize=64)
def _without_divisions(function: Function) -> Function:
    """The function with products in place of its divisions by constants, which are slow."""
    return Function.of(with_reciprocals(function.as_written, [function.variable]), function.variable)


def value_of(term: Term, member: Member, terms: Terms, argument: float) -> float:
    """Φ, A or a slope of one, at an argument that round-off may have carried just below 0."""
    safe = argument if term.formula.value.smooth else max(argument, terms.precision.near_zero)
    return term.formula(member.constants[term.first_constant :], safe)


def drift_at(member: Member, terms: Terms, edge: int, time: float) -> float:
    """The mean of b between the centres of the two cells at this edge."""
    formula, constants = terms.drift.formula, member.constants[terms.drift.first_constant :]
    if not terms.drift_has_x:
        return formula(constants, 0.0, time)
    points = member.drift_points
    first, second = formula(constants, points[0, edge], time), formula(constants, points[1, edge], time)
    return second + points[2, edge] * (first - second)


def growth_at(member: Member, terms: Terms, cell: int, u: float, time: float) -> float:
    """The mean of g over this cell, if it had the density u."""
    if not terms.growth_has_x:
        return _growth(member, terms, u, 0.0, time)
    points = member.growth_points
    first, second = _growth(member, terms, u, points[0, cell], time), _growth(member, terms, u, points[1, cell], time)
    return second + points[2, cell] * (first - second)


def _growth(member: Member, terms: Terms, u: float, x: float, time: float) -> float:
    formula, constants = terms.growth.formula, member.constants[terms.growth.first_constant :]
    if formula.value.total:
        return formula(constants, u, x, time)
    # An empty cell gets the limit at 0, and exactly 0 if that is the limit: any trace would grow.
    value = formula(constants, u if u > 0 else terms.precision.near_zero, x, time)
    return value if (u > 0) | (value != value) | (abs(value) > terms.precision.nothing) else 0.0
