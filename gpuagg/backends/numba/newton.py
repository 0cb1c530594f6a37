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

# It takes a row, and what it has returned for the row before.
_Body = Callable[..., Sequence[Real]]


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
    """Of a function that takes the rows, their number of at least two, and the members' fields."""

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

    def _loop(self, start: ir.Value, stop: ir.Value, stride: int, carried: Sequence[Real], body: _Body) -> list[Real]:
        vectors, on_vectors = cast(Sequence[Vector], carried), cast(Callable[..., Sequence[Vector]], body)
        return cast(list[Real], self._code.loop(start, stop, stride, vectors, on_vectors))

    def _each_cell(self, body: _Body, carried: int = 0) -> list[Real]:
        """What is carried starts as so many zeros."""
        zero = cast(Real, self._code.number(0))
        return self._loop(self._first, self._stop, self._stride, [zero] * carried, body)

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
        """In three passes. The processor overlaps more rows of a short pass than of a long one."""
        code, member = self._code, self._member
        step = rules.schedule(self._ops, member)
        self._eliminate(step)
        self._substitute_and_move(step)
        changes, accepted = rules.decide(self._ops, member, step, self._revise(step))
        member.update(changes, step.going)

        def accept(row: ir.Value) -> tuple[()]:
            cell = self._cell(row)
            cell.update(rules.accept(cell), accepted)
            return ()

        with code.builder.if_then(code.in_any_lane(cast(Truth, accepted))):
            self._each_cell(accept)
        code.finish()

    def _eliminate(self, step: rules.Step) -> None:
        def eliminate(row: ir.Value, multiplier: Real, known: Real) -> tuple[Real, ...]:
            cell = self._cell(row)
            equation = rules.equation(cell, step)
            per_pivot = 1.0 / (equation.diagonal - equation.lower * multiplier)
            multiplier, known = equation.upper * per_pivot, (equation.known + equation.lower * known) * per_pivot
            cell.update({_MULTIPLIER: multiplier, "new_pressure": known})
            return multiplier, known

        self._each_cell(eliminate, 2)

    def _substitute_and_move(self, step: rules.Step) -> None:
        """From the right. A cell moves as soon as p is known in the one before it."""

        def substituted(cell: _Fields, after: Real) -> Real:
            p = cell.new_pressure + getattr(cell, _MULTIPLIER) * after
            cell.update({"new_pressure": p})
            return p

        def move(row: ir.Value, pressures: tuple[Real, Real, Real]) -> None:
            cell = self._cell(row)
            cell.update(rules.move(self._ops, cell, self._member, step, pressures), step.going)

        def both(row: ir.Value, p: Real, after: Real) -> tuple[Real, ...]:
            before = substituted(self._cell(row, -1), p)
            move(row, (before, p, after))
            return before, p

        zero, last = cast(Real, self._code.number(0)), self._code.at(self._stop, -self._stride)
        p, after = self._loop(last, self._first, -self._stride, [substituted(self._cell(last), zero), zero], both)
        move(self._first, (zero, p, after))

    def _revise(self, step: rules.Step) -> rules.Sums:
        code, member = self._code, self._member

        def revise(may_be_late: bool, row: ir.Value, change: Real, *sums: Real) -> tuple[Real, ...]:
            cell = self._cell(row)
            changes, terms = rules.revise(self._ops, cell, member, step, change, self._law, may_be_late)
            cell.update(changes, step.going)
            added = (total + term for total, term in zip(sums, terms, strict=True))
            return cell.new_pressure - cell.pressure, *added

        def revise_all(may_be_late: bool) -> list[Vector]:
            return cast(list[Vector], self._each_cell(partial(revise, may_be_late), 1 + len(rules.Sums._fields)))

        any_is_late = code.in_any_lane(cast(Truth, rules.is_late(member) & step.going))
        revised = code.either(any_is_late, partial(revise_all, True), partial(revise_all, False))
        change, *terms = cast(list[Real], revised)
        sums = rules.Sums(*terms)
        return sums._replace(variation=sums.variation + abs(change))


@lru_cache(maxsize=64)
def newton_for(diffusion: Function, lanes: int) -> Compiled:
    """With the functions "start" and "round"."""
    module = ir.Module()
    _Writer(Code(module, "start", "float64", lanes), diffusion).start()
    _Writer(Code(module, "round", "float64", lanes), diffusion).round()
    return Compiled(module)
