"""The scheme in mass coordinates as vector code, with a member in each lane and the whole time loop inside.

A row holds one cell's fields. Lanes take their own steps, and one that has arrived waits unchanged for the others.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from llvmlite import ir

from gpuagg.arrays import Floats, Integers
from gpuagg.backends.numba.machine import COMPILING, Compiled, aligned, emit, native_lanes
from gpuagg.backends.numba.vectors import Code, Truth, Vector
from gpuagg.model.curves import Curves
from gpuagg.model.function import Function, slot
from gpuagg.schemes.lagrangian import rules
from gpuagg.schemes.lagrangian.tables import Tables


class _Fields:
    """Vectors in memory, by name. Each is loaded when it is first used."""

    def __init__(self, code: Code, pointer: Any, names: Sequence[str]) -> None:
        self._code, self._pointer, self._names = code, pointer, names

    def __getattr__(self, name: str) -> Vector:
        value = self._code.load(self._pointer, self._names.index(name) * self._code.lanes)
        setattr(self, name, value)
        return value

    def update(self, changes: Mapping[str, Vector], where: Truth | None = None) -> None:
        chosen = {n: self._code.where(where, v, getattr(self, n)) if where else v for n, v in changes.items()}
        for name, value in chosen.items():
            self._code.store(value, self._pointer, self._names.index(name) * self._code.lanes)


def _emit(code: Code, diffusion: Function) -> None:
    stride, zero = len(rules.CELL) * code.lanes, code.number(0)
    first, stop = code.data, code.at(code.data, code.builder.mul(code.count, code.count.type(stride)))
    names = (*rules.MEMBER, *map(slot, range(len(diffusion.constants))))

    def one_round() -> Truth:
        s = _Fields(code, code.constants, names)
        constants = {name: getattr(s, name) for name in names}
        step = rules.schedule(code, s)

        def law(u: Vector) -> tuple[Vector, Vector]:
            return emit(code, diffusion.value, u, constants), emit(code, diffusion.slope, u, constants)

        def eliminate(row: Any, factor: Vector, known: Vector) -> tuple[Vector, ...]:
            c = _Fields(code, row, rules.CELL)
            left, right = step.weight * c.left, step.weight * c.right
            per_pivot = 1.0 / (c.give + left + right - left * factor)
            factor, known = right * per_pivot, (c.rest - rules.explicit(c, step) + left * known) * per_pivot
            c.update({"factor": factor, "new_pressure": known})
            return factor, known

        def substitute(row: Any, after: Vector) -> tuple[Vector, ...]:
            c = _Fields(code, code.at(row, -stride), rules.CELL)
            c.update({"new_pressure": (p := c.new_pressure + c.factor * after)})
            return (p,)

        def revise(row: Any, before: Vector, change: Vector, *sums: Vector) -> tuple[Vector, ...]:
            c, following = (_Fields(code, code.at(row, i * stride), rules.CELL) for i in (0, 1))
            changes, terms = rules.revise(
                code, c, s, step, (before, c.new_pressure, following.new_pressure), change, law
            )
            c.update(changes, step.going)
            return c.new_pressure, c.new_pressure - c.pressure, *(a + b for a, b in zip(sums, terms, strict=True))

        def commit(row: Any) -> tuple[Vector, ...]:
            c = _Fields(code, row, rules.CELL)
            c.update(rules.commit(code, c, taken))
            return ()

        code.loop(first, stop, stride, [zero] * 2, eliminate)
        code.loop(stop, first, -stride, [zero], substitute)
        _, change, *terms = code.loop(first, stop, stride, [zero] * (2 + len(rules.Sums._fields)), revise)
        sums = rules.Sums(*terms)
        changes, taken = rules.decide(code, s, step, sums._replace(variation=sums.variation + abs(change)))
        s.update(changes, step.going)
        with code.builder.if_then(code.in_any_lane(taken)):
            code.loop(first, stop, stride, [], commit)
        return rules.schedule(code, _Fields(code, code.constants, names)).going

    code.repeat(one_round)
    code.finish()


@lru_cache(maxsize=64)
def compiled_for(diffusion: Function, lanes: int) -> Compiled:
    module = ir.Module()
    _emit(Code(module, "advance", "float64", lanes), diffusion)
    return Compiled(module)


class VectorParticles:
    def __init__(self, diffusion: Curves, tables: Tables) -> None:
        # For a few members, narrow vectors divide sooner and fill less of the cache. The bits are the same.
        self._lanes = min(2 ** max((len(tables.members) - 1).bit_length(), 1), native_lanes("float64"))
        with COMPILING:
            self._compiled = compiled_for(diffusion.function, self._lanes)
        self._advance, self._count = self._compiled.function("advance"), len(tables.members)
        # A last row of zeros is the p beyond the last particle.
        self._cells = self._across_lanes(np.pad(tables.cells, ((0, 0), (0, 0), (0, 1))).swapaxes(1, 2))
        self._members = self._across_lanes(tables.members)

    def _across_lanes(self, table: Floats) -> Floats:
        """(groups, ..., lanes). The last group is filled up with copies, which get no rounds."""
        groups = math.ceil(len(table) / self._lanes)
        result = aligned(groups * self._lanes * table[0].size, float).reshape(groups, *table.shape[1:], self._lanes)
        for lane in range(self._lanes):
            result[..., lane] = table[np.minimum(np.arange(groups) * self._lanes + lane, len(table) - 1)]
        return result

    def _by_member(self, table: Floats) -> Floats:
        return np.ascontiguousarray(table.swapaxes(1, 2)).reshape(-1, table.shape[1])[: self._count]

    def advance(self, target: float, rounds: Integers) -> Floats:
        budget = np.pad(rounds, (0, -len(rounds) % self._lanes)).reshape(-1, self._lanes)
        self._members[:, 0], self._members[:, 1] = target, budget
        for group in np.flatnonzero(budget.any(axis=1)):
            self._advance(self._cells[group].ctypes.data, self._cells.shape[1] - 1, self._members[group].ctypes.data)
        return self._by_member(self._members)

    def read(self) -> Floats:
        return self._by_member(self._cells[:, :-1, 0])
