"""A round of the scheme in mass coordinates as vector code, with a member in each lane.

A row holds one cell's fields. Lanes take their own steps, and one that has nothing to do waits unchanged.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import cast

from llvmlite import ir

from gpuagg.backends.numba.machine import Compiled, emit
from gpuagg.backends.numba.vectors import Code, Truth, Vector
from gpuagg.model.function import Function, slot
from gpuagg.schemes.lagrangian import rules
from gpuagg.schemes.lagrangian.fields import CELL, MEMBER, Arithmetic, Real

# During the elimination, this field is free to hold the multiplier of the next cell's p.
_MULTIPLIER = "new_width"


class _Fields:
    """Vectors in memory, by name. Each is loaded when it is first used."""

    def __init__(self, code: Code, pointer: ir.Value, names: Sequence[str]) -> None:
        self._code, self._pointer, self._names = code, pointer, names

    def __getattr__(self, name: str) -> Real:
        value = self._code.load(self._pointer, self._names.index(name) * self._code.lanes)
        setattr(self, name, value)
        return cast(Real, value)

    def update(self, changes: Mapping[str, object], where: object = None) -> None:
        new = cast(Mapping[str, Vector], changes)
        if isinstance(where, Truth):
            new = {name: self._code.where(where, value, getattr(self, name)) for name, value in new.items()}
        for name, value in new.items():
            self._code.store(value, self._pointer, self._names.index(name) * self._code.lanes)


class _Writer:
    """Of a function that takes the rows, their number, and the members' fields."""

    def __init__(self, code: Code, diffusion: Function) -> None:
        self._code, self._ops, self._diffusion = code, cast(Arithmetic, code), diffusion
        self._stride = len(CELL) * code.lanes
        self._first, self._stop = (
            code.data,
            code.at(code.data, code.builder.mul(code.count, code.count.type(self._stride))),
        )
        names = (*MEMBER, *map(slot, range(len(diffusion.constants))))
        self._member = _Fields(code, code.constants, names)
        self._constants = {name: getattr(self._member, name) for name in names}

    def _cell(self, row: ir.Value, ahead: int = 0) -> _Fields:
        return _Fields(self._code, self._code.at(row, ahead * self._stride), CELL)

    def _each_cell(self, body: Callable[..., Sequence[Real]], carried: int = 0, backward: bool = False) -> list[Real]:
        """`body` takes a row and what the row before has returned, which starts as so many zeros."""
        ends = (self._stop, self._first, -self._stride) if backward else (self._first, self._stop, self._stride)
        zeros = [self._code.number(0)] * carried
        return cast(list[Real], self._code.loop(*ends, zeros, cast(Callable[..., Sequence[Vector]], body)))

    def _law(self, u: Real) -> tuple[Real, Real]:
        formulas = self._diffusion.value, self._diffusion.slope
        value, slope = (emit(self._code, formula, cast(Vector, u), self._constants) for formula in formulas)
        return cast(Real, value), cast(Real, slope)

    def start(self) -> None:
        def fill(row: ir.Value) -> tuple[()]:
            cell = self._cell(row)
            cell.update(rules.start(self._ops, cell, self._member, self._law))
            return ()

        self._each_cell(fill)
        self._code.finish()

    def round(self) -> None:
        code, member = self._code, self._member
        step = rules.schedule(self._ops, member)

        def eliminate(row: ir.Value, multiplier: Real, known: Real) -> tuple[Real, ...]:
            cell = self._cell(row)
            equation = rules.equation(cell, step)
            per_pivot = 1.0 / (equation.diagonal - equation.lower * multiplier)
            multiplier, known = equation.upper * per_pivot, (equation.known + equation.lower * known) * per_pivot
            cell.update({_MULTIPLIER: multiplier, "new_pressure": known})
            return multiplier, known

        def substitute(row: ir.Value, after: Real) -> tuple[Real, ...]:
            cell = self._cell(row, -1)
            cell.update({"new_pressure": (p := cell.new_pressure + getattr(cell, _MULTIPLIER) * after)})
            return (p,)

        def revise(may_be_late: bool, row: ir.Value, before: Real, change: Real, *sums: Real) -> tuple[Real, ...]:
            cell = self._cell(row)
            pressures = before, cell.new_pressure, self._cell(row, 1).new_pressure
            changes, terms = rules.revise(self._ops, cell, member, step, pressures, change, self._law, may_be_late)
            cell.update(changes, step.going)
            added = (total + term for total, term in zip(sums, terms, strict=True))
            return cell.new_pressure, cell.new_pressure - cell.pressure, *added

        def revise_all(may_be_late: bool) -> list[Vector]:
            return cast(list[Vector], self._each_cell(partial(revise, may_be_late), 2 + len(rules.Sums._fields)))

        def accept(row: ir.Value) -> tuple[()]:
            cell = self._cell(row)
            cell.update(rules.accept(cell), accepted)
            return ()

        self._each_cell(eliminate, 2)
        self._each_cell(substitute, 1, backward=True)
        any_is_late = code.in_any_lane(cast(Truth, rules.is_late(member) & step.going))
        revised = code.either(any_is_late, partial(revise_all, True), partial(revise_all, False))
        _, change, *terms = cast(list[Real], revised)
        sums = rules.Sums(*terms)
        changes, accepted = rules.decide(self._ops, member, step, sums._replace(variation=sums.variation + abs(change)))
        member.update(changes, step.going)
        with code.builder.if_then(code.in_any_lane(cast(Truth, accepted))):
            self._each_cell(accept)
        code.finish()


@lru_cache(maxsize=64)
def newton_for(diffusion: Function, lanes: int) -> Compiled:
    """With the functions "start" and "round"."""
    module = ir.Module()
    _Writer(Code(module, "start", "float64", lanes), diffusion).start()
    _Writer(Code(module, "round", "float64", lanes), diffusion).round()
    return Compiled(module)
