"""One Newton iteration of the scheme in mass coordinates as vector code, with a member in each lane.

The arithmetic is that of `schemes/lagrangian/rules.py`, which is run here on LLVM's vectors. This file adds the loops
over the cells, and Thomas's algorithm for the tridiagonal system. A row holds one cell's fields. Each lane takes its
own steps, and one that has nothing to do waits unchanged.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import cast

from llvmlite import ir

from gpuagg.compiler.llvm.kernels import Code
from gpuagg.compiler.llvm.machine import Compiled
from gpuagg.compiler.llvm.vectors import Truth, Vector, emit
from gpuagg.model.function import ARGUMENT, Function, slot
from gpuagg.schemes.lagrangian import rules
from gpuagg.schemes.lagrangian.fields import CELL, MEMBER, Arithmetic, Real

# The elimination leaves  p = known + multiplier * (p in the next cell).  These fields are free to hold the two.
_KNOWN, _MULTIPLIER = "new_pressure", "new_width"

# The body of a loop over the cells. It takes a row, and what it has returned for the row before.
_Body = Callable[..., Sequence[Real]]


class _Fields:
    """The vectors at an address, as attributes with these names. Each is loaded when it is first used."""

    def __init__(self, code: Code, pointer: ir.Value, names: Sequence[str]) -> None:
        self._code = code
        self._pointer = pointer
        self._names = names

    def __getattr__(self, name: str) -> Real:
        value = self._code.load(self._pointer, self._offset_of(name))
        setattr(self, name, value)
        return cast(Real, value)

    def update(self, changes: Mapping[str, object], where: object = None) -> None:
        """Store new values: in the lanes `where` a `Truth` holds, or else in all."""
        new = cast(Mapping[str, Vector], changes)
        if isinstance(where, Truth):
            new = {name: self._code.where(where, value, getattr(self, name)) for name, value in new.items()}
        for name, value in new.items():
            self._code.store(value, self._pointer, self._offset_of(name))

    def _offset_of(self, name: str) -> int:
        return self._names.index(name) * self._code.lanes


class _Writer:
    """Writes a function whose arguments are the rows, their number of at least two, and the members' fields."""

    def __init__(self, code: Code, diffusion: Function) -> None:
        self._code = code
        self._diffusion = diffusion
        self._ops = cast(Arithmetic, code)
        self._law = rules.Law(self._ops, self._diffusion_at)
        self._zero = cast(Real, code.number(0))

        self._stride = len(CELL) * code.lanes
        self._first_row, self._end = code.data, code.row_at_count(self._stride)
        names = (*MEMBER, *map(slot, range(len(diffusion.constants))))
        self._member = _Fields(code, code.constants, names)
        # This loads all of the members' fields, before any loop.
        self._constants = {name: getattr(self._member, name) for name in names}

    def write_start(self) -> None:
        """The function fills in the cells' other fields at t = 0."""

        def fill(row: ir.Value) -> tuple[()]:
            cell = self._cell(row)
            cell.update(rules.start(self._law, cell, self._member))
            return ()

        self._each_cell(fill)
        self._code.finish()

    def write_iteration(self) -> None:
        """The function takes three passes, since the processor overlaps more rows of a short one than of a long."""
        code, member = self._code, self._member
        step = rules.schedule(self._ops, member)
        self._eliminate(step)
        self._substitute_and_move(step)
        sums = self._revise(step)
        changes, accepted = rules.decide(self._ops, member, step, sums)
        member.update(changes, where=step.going)

        def accept(row: ir.Value) -> tuple[()]:
            cell = self._cell(row)
            cell.update(rules.accept(cell), where=accepted)
            return ()

        with code.builder.if_then(code.in_any_lane(cast(Truth, accepted))):
            self._each_cell(accept)
        code.finish()

    def _eliminate(self, step: rules.Step) -> None:
        """The forward pass of Thomas's algorithm."""

        def eliminate(row: ir.Value, multiplier_before: Real, known_before: Real) -> tuple[Real, Real]:
            cell = self._cell(row)
            equation = rules.equation(cell, step)
            per_pivot = 1.0 / (equation.diagonal - equation.lower * multiplier_before)
            multiplier = equation.upper * per_pivot
            known = (equation.known + equation.lower * known_before) * per_pivot
            cell.update({_MULTIPLIER: multiplier, _KNOWN: known})
            return multiplier, known

        self._each_cell(eliminate, carried=2)

    def _substitute_and_move(self, step: rules.Step) -> None:
        """The backward pass. A cell moves as soon as p is known in the one to its left."""

        def substitute(cell: _Fields, p_after: Real) -> Real:
            p = cast(Real, getattr(cell, _KNOWN) + getattr(cell, _MULTIPLIER) * p_after)
            cell.update({"new_pressure": p})
            return p

        def move(row: ir.Value, pressures: tuple[Real, Real, Real]) -> None:
            cell = self._cell(row)
            cell.update(rules.move(self._ops, cell, self._member, step, pressures), where=step.going)

        def substitute_and_move(row: ir.Value, p: Real, p_after: Real) -> tuple[Real, Real]:
            p_before = substitute(self._cell(row, ahead=-1), p_after=p)
            move(row, (p_before, p, p_after))
            return p_before, p

        # Beyond either end, p is 0.
        last_row = self._code.at(self._end, -self._stride)
        p_last = substitute(self._cell(last_row), p_after=self._zero)
        p, p_after = self._loop(last_row, self._first_row, -self._stride, [p_last, self._zero], substitute_and_move)
        move(self._first_row, (self._zero, p, p_after))

    def _revise(self, step: rules.Step) -> rules.Sums:
        """The pass that takes the new tangents, and adds up the sums over the cells."""
        code, member = self._code, self._member

        def revise(row: ir.Value, change_before: Real, *sums: Real, may_be_late: bool) -> tuple[Real, ...]:
            cell = self._cell(row)
            changes, terms = rules.revise(self._law, cell, member, step, change_before, may_be_late=may_be_late)
            cell.update(changes, where=step.going)
            new_sums = (total + term for total, term in zip(sums, terms, strict=True))
            return cell.new_pressure - cell.pressure, *new_sums

        def revise_all(may_be_late: bool) -> list[Vector]:
            body = partial(revise, may_be_late=may_be_late)
            return cast(list[Vector], self._each_cell(body, carried=1 + len(rules.Sums._fields)))

        # The pass is written twice, since it is cheaper while no member is late.
        any_is_late = code.in_any_lane(cast(Truth, rules.is_late(member) & step.going))
        results = code.either(any_is_late, lambda: revise_all(True), lambda: revise_all(False))
        last_change, *totals = cast(list[Real], results)
        sums = rules.Sums(*totals)
        return sums._replace(variation=sums.variation + abs(last_change))

    def _cell(self, row: ir.Value, ahead: int = 0) -> _Fields:
        return _Fields(self._code, self._code.at(row, ahead * self._stride), CELL)

    def _each_cell(self, body: _Body, carried: int = 0) -> list[Real]:
        """A loop from left to right. What it carries starts as so many zeros."""
        return self._loop(self._first_row, self._end, self._stride, [self._zero] * carried, body)

    def _loop(self, start: ir.Value, stop: ir.Value, stride: int, carried: Sequence[Real], body: _Body) -> list[Real]:
        """`Code.loop`, in the types of the rules."""
        vectors, on_vectors = cast(Sequence[Vector], carried), cast(Callable[..., Sequence[Vector]], body)
        return cast(list[Real], self._code.loop(start, stop, stride, vectors, on_vectors))

    def _diffusion_at(self, u: Real) -> tuple[Real, Real]:
        names = self._constants | {ARGUMENT: cast(Vector, u)}
        value = emit(self._code, self._diffusion.value, names)
        slope = emit(self._code, self._diffusion.slope, names)
        return cast(Real, value), cast(Real, slope)


@lru_cache(maxsize=64)
def newton_for(diffusion: Function, lanes: int) -> Compiled:
    """The machine code of the functions "start" and "iterate"."""
    module = ir.Module()
    _Writer(Code(module, "start", "float64", lanes), diffusion).write_start()
    _Writer(Code(module, "iterate", "float64", lanes), diffusion).write_iteration()
    return Compiled(module)
