"""The scheme in mass coordinates in array operations, with LAPACK for the tridiagonal systems."""

from types import SimpleNamespace

import numpy as np

from gpuagg.arrays import Floats, Integers
from gpuagg.model.curves import Curves
from gpuagg.schemes.lagrangian import rules
from gpuagg.schemes.lagrangian.tables import Tables, value_and_slope

_CELLS_AT_ONCE = 12_000


class NumpyParticles:
    def __init__(self, diffusion: Curves, tables: Tables) -> None:
        self._diffusion, self._tables = diffusion, tables

    def advance(self, target: float, rounds: Integers) -> Floats:
        cells, members = self._tables
        members[:, 0], members[:, 1] = target, rounds
        size = max(_CELLS_AT_ONCE // cells.shape[2], 1)
        with np.errstate(all="ignore"):
            for first in range(0, len(members), size):
                rows = slice(first, first + size)
                c = SimpleNamespace(**dict(zip(rules.CELL, cells[rows].swapaxes(0, 1), strict=True)))
                s = SimpleNamespace(**dict(zip(rules.MEMBER, members[rows].T[..., None], strict=False)))
                diffusion = value_and_slope(self._diffusion.take(np.arange(len(members))[rows]))
                while (step := rules.schedule(np, s)).going.any():
                    _round(c, s, step, diffusion)
        return members

    def read(self) -> Floats:
        return self._tables.cells[:, 0]


def _round(c: SimpleNamespace, s: SimpleNamespace, step: rules.Step, diffusion: rules.Diffusion) -> None:
    from scipy.linalg.lapack import dptsv

    def update(fields: SimpleNamespace, changes: dict[str, Floats]) -> None:
        for name, values in changes.items():
            np.copyto(getattr(fields, name), values, where=step.going)

    diagonal, beside = c.give + step.weight * (c.left + c.right), -step.weight * c.right[:, :-1]
    known, p = c.rest - rules.explicit(c, step), np.zeros((len(diagonal), diagonal.shape[1] + 2))
    for i in np.flatnonzero(step.going):
        *_, solution, fault = dptsv(diagonal[i], beside[i], known[i])
        p[i, 1:-1] = np.nan if fault else solution
    change = p.copy()
    change[:, 1:-1] -= c.pressure
    changes, terms = rules.revise(np, c, s, step, (p[:, :-2], p[:, 1:-1], p[:, 2:]), change[:, :-2], diffusion)
    update(c, changes | {"new_pressure": p[:, 1:-1]})
    sums = rules.Sums(*(term.sum(axis=1, keepdims=True) for term in terms))
    changes, taken = rules.decide(np, s, step, sums._replace(variation=sums.variation + abs(change[:, -2:-1])))
    update(s, changes)
    update(c, rules.commit(np, c, taken))
