"""A study's own diagnostics, `[output.integrals]`: each is the sum of a formula over the stored cells, times dx."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Parameters
from gpuagg.diagnostics.profile import Profile
from gpuagg.loops import Floats1, each_cell
from gpuagg.model.curves import NEAR_ZERO
from gpuagg.model.function import LoopFormula
from gpuagg.model.intervals import Interval
from gpuagg.model.model import TOTAL_MASS
from gpuagg.model.tree import Formula

VARIABLES = ("u", "v", "x", "time")

# At u = NEAR_ZERO, a formula that tends to 0 is below this, even if it does so as slowly as sqrt(u).
_NOTHING = 1e-20


class Integrand(NamedTuple):
    """A formula in `VARIABLES`, whose constants begin at `first_constant` in a member's row."""

    formula: LoopFormula
    first_constant: int


@dataclass(frozen=True)
class Integrals:
    """The integrals with these `names`. A member's row of constants has its total mass, and then each formula's."""

    names: tuple[str, ...] = ()
    formulas: tuple[Formula, ...] = ()
    integrands: tuple[Integrand, ...] = ()

    @classmethod
    def of(cls, formulas: Mapping[str, Formula]) -> "Integrals":
        integrands, first_constant = [], 1
        for formula in formulas.values():
            integrands.append(Integrand(LoopFormula.of(formula, VARIABLES), first_constant))
            first_constant += len(integrands[-1].formula.constants)
        return cls(tuple(formulas), tuple(formulas.values()), tuple(integrands))

    def constants(self, parameters: Parameters) -> Floats:
        """A row for each member, from its parameters and its total mass."""
        formulas = [constant for integrand in self.integrands for constant in integrand.formula.constants]
        columns = [parameters[TOTAL_MASS], *(formula.evaluate(parameters) for formula in formulas)]
        return np.column_stack(np.broadcast_arrays(*columns))

    def counting_empty_cells(self, ranges: Mapping[str, tuple[float, float]]) -> list[str]:
        """The integrals that may depend on the window, while their other names stay within these ranges."""
        bounds = {name: Interval(np.array(low), np.array(high)) for name, (low, high) in ranges.items()}

        def is_zero_where_empty(formula: Formula) -> bool:
            u, allowed = (np.array(0.0), 0.0) if formula.total else (np.array(NEAR_ZERO), _NOTHING)
            return bool(np.abs(formula.enclose(bounds | {"u": Interval(u, u)})[0]).max() <= allowed)

        return [
            name for name, formula in zip(self.names, self.formulas, strict=True) if not is_zero_where_empty(formula)
        ]


def integral(integrand: Integrand, constants: Floats1, profile: Profile, time: float) -> float:
    """One integral of a profile, for a member with this row of constants."""
    formula, own_constants, total_mass = integrand.formula, constants[integrand.first_constant :], constants[0]
    total = 0.0
    for j in each_cell(0, profile.window.cells):
        u, x = profile.u[j], profile.window.x[j]
        # Round-off must not take a formula such as sqrt(C0 - v) out of its domain.
        v = min((profile.v[j] + profile.v[j + 1]) / 2, total_mass)
        value = formula(own_constants, u, v, x, time)
        # A formula such as u * log(u) has its limit at 0, as Φ and A have.
        if not formula.value.total:
            limit = formula(own_constants, max(u, NEAR_ZERO), max(v, NEAR_ZERO), x, time)
            value = limit if math.isnan(value) else value
        total += value
    return total * profile.window.dx
