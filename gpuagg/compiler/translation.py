"""Translate a loop's statements to a target. Every call of another function is inlined."""

import ast
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import FunctionType
from typing import cast

from gpuagg.compiler.arguments import declare_arguments
from gpuagg.compiler.arithmetic import least_of, never_negative
from gpuagg.compiler.cells import CellLoop, require_int
from gpuagg.compiler.expressions import Expressions, symbol_of, unknown
from gpuagg.compiler.scope import Path, assignments_in
from gpuagg.compiler.target import DOUBLE, INT, Array, CompileError, Number, Refused, Target, Value, describe, type_of
from gpuagg.compiler.writer import Check, Line, Writer, shared_type
from gpuagg.loops import Specialised, each_cell


def translate(loop: Callable[..., None], target: Target, precision: str = DOUBLE, checked: bool = False) -> list[Check]:
    """Write `loop` to the target, and return the checks that it may fail, whose numbers count from 1."""
    writer = Writer(target, checked)
    specialised = Specialised.of(loop)
    function = cast(FunctionType, specialised.function)
    writer.line = Line(function.__code__.co_filename, function.__code__.co_firstlineno)
    try:
        arguments = declare_arguments(specialised, target, precision)
        if _Call(writer, function, None, ()).write(arguments, {}) is not None:
            raise Refused("a loop returns nothing. Let it write its results to an array")
    except Refused as reason:
        raise CompileError(str(reason), (writer.line.file, writer.line.number, None, None)) from None
    return writer.checks


@dataclass
class _Exits:
    """The paths that leave one turn of a loop early."""

    breaks: list[Path] = field(default_factory=list)
    continues: list[Path] = field(default_factory=list)
    allows_break: bool = True


class _Call(Expressions):
    """One call of a function, from within its `callers`."""

    def __init__(
        self, writer: Writer, function: FunctionType, cells: CellLoop | None, callers: tuple[FunctionType, ...]
    ) -> None:
        if function in callers:
            raise Refused(f"{function.__name__} calls itself, which cannot be inlined")
        super().__init__(writer, function, cells)
        self._callers = callers
        self._returns: list[Path] = []
        self._loops: list[_Exits] = []

    def write(self, arguments: Sequence[object], keywords: Mapping[str, object]) -> object:
        """Write the function's body for these arguments, and return its result."""
        try:
            bound = inspect.signature(self._function, follow_wrapped=False).bind(*arguments, **keywords)
        except TypeError as error:
            raise Refused(f"{self._function.__name__}: {error}") from None
        bound.apply_defaults()
        for name, value in bound.arguments.items():
            self._scope.pass_in(name, value)
        self._run(self._definition.body)
        if self._scope.is_reachable:
            self._returns.append(self._scope.leave())
        if not self._returns:
            raise Refused(f"{self._function.__name__} never returns")
        return self._scope.join(self._returns)

    def _inline(self, function: FunctionType, arguments: Sequence[object], keywords: Mapping[str, object]) -> object:
        return _Call(self._writer, function, self._cells, (*self._callers, self._function)).write(arguments, keywords)

    def _run(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            if self._scope.is_reachable:
                self._visit(statement)

    # Simple statements.

    def _on_Pass(self, _: ast.Pass) -> None:
        pass

    def _on_Expr(self, node: ast.Expr) -> None:
        self._visit(node.value)

    def _on_Return(self, node: ast.Return) -> None:
        if not all(exits.allows_break for exits in self._loops):
            raise Refused("a loop over cells cannot be left early")
        result = self._visit(node.value) if node.value else None
        self._returns.append(self._scope.leave(result))

    def _on_Break(self, _: ast.Break) -> None:
        if not self._loops[-1].allows_break:
            raise Refused("a loop over cells cannot be left early")
        self._loops[-1].breaks.append(self._scope.leave())

    def _on_Continue(self, _: ast.Continue) -> None:
        self._loops[-1].continues.append(self._scope.leave())

    def _on_If(self, node: ast.If) -> None:
        self._scope.either(self._condition(node.test), lambda: self._run(node.body), lambda: self._run(node.orelse))

    # Assignments.

    def _on_Assign(self, node: ast.Assign) -> None:
        match node:
            case ast.Assign([ast.Name(name)], ast.Call(function, [ast.Name(same), term], [])) if (
                name == same and name in self._accumulated and (extreme := self._visit(function)) in (max, min)
            ):
                self._accumulate(name, "max" if extreme is max else "min", self._number(term))
            case _:
                value = self._visit(node.value)
                for place in node.targets:
                    self._assign(place, value)

    def _on_AugAssign(self, node: ast.AugAssign) -> None:
        symbol, place = symbol_of(node.op, node), node.target
        if isinstance(place, ast.Name) and place.id in self._accumulated and symbol in ("+", "-"):
            term = self._number(node.value)
            self._accumulate(place.id, "+", term if symbol == "+" else self._arithmetic.negate(term))
        elif isinstance(place, ast.Subscript):
            element = self._part(self._visit(place.value), place.slice, is_write=True)
            if element.shape:
                raise unknown(node)
            before = self._writer.target.load(element.address)
            self._indexing.store(element, self._arithmetic.operate(symbol, before, self._number(node.value)))
        else:
            self._assign(place, self._arithmetic.operate(symbol, self._number(place), self._number(node.value)))

    def _assign(self, place: ast.expr, value: object) -> None:
        if isinstance(place, ast.Name):
            if place.id in self._accumulated:
                raise Refused(f"a loop over cells can change '{place.id}' only by +=, -=, x = max(x, ...) or min")
            self._scope.assign(place.id, value)
        elif isinstance(place, ast.Tuple):
            if not (isinstance(value, tuple) and len(value) == len(place.elts)):
                raise Refused(f"{describe(value)} cannot be unpacked into {len(place.elts)} parts")
            for inner, item in zip(place.elts, value, strict=True):
                self._assign(inner, item)
        elif isinstance(place, ast.Subscript):
            part = self._part(self._visit(place.value), place.slice, is_write=True)
            if part.shape:
                self._fill(part, value)
            else:
                self._indexing.store(part, cast(Number, value))
        else:
            raise unknown(place)

    def _fill(self, array: Array, source: object) -> None:
        """`array[:] = source`, for a number or another array."""
        if self._cells or len(array.shape) > 1 or (isinstance(source, Array) and len(source.shape) > 1):
            raise Refused("only a slice of one dimension can be assigned, and not inside a loop over cells")
        if isinstance(source, Array):
            if source.may_overlap(array):
                raise Refused("a slice cannot be copied within one array, where the two may overlap")
            self._require_same_length(array, source)

        def copy(cell: Value) -> None:
            number = source
            if isinstance(source, Array):
                number = self._writer.target.load(self._indexing.part(source, [cell]).address)
            self._indexing.store(self._indexing.part(array, [cell]), cast(Number, number))

        CellLoop(self._writer).write(0, array.shape[0], copy)

    # Loops.

    def _on_While(self, node: ast.While) -> None:
        if node.orelse:
            raise Refused("a loop cannot have an else")
        self._repeat(lambda: self._condition(node.test), lambda exits: self._turn(node.body, exits))

    def _on_For(self, node: ast.For) -> None:
        if node.orelse:
            raise Refused("a loop cannot have an else")
        if isinstance(node.iter, ast.Call) and not node.iter.keywords:
            function = self._visit(node.iter.func)
            if function is range or function is each_cell:
                ends = [require_int(self._visit(argument)) for argument in node.iter.args]
                (self._for_range if function is range else self._for_cells)(node, ends)
                return
        items = self._visit(node.iter)
        if not isinstance(items, tuple):
            raise Refused(f"a loop goes over a range, each_cell or a tuple, not over {describe(items)}")
        self._unroll(node, items)

    def _repeat(self, condition: Callable[[], Number], turn: Callable[[_Exits], None]) -> None:
        """Write a loop. What its turns assign is not known to be assigned after it."""
        target, scope, exits = self._writer.target, self._scope, _Exits()
        assigned_before = scope.assigned
        target.begin_loop()
        test = scope.leave()
        scope.resume(test)
        holds = condition()
        if isinstance(holds, Value) or not holds:
            inside, outside = scope.fork(self._writer.as_type(type_of(holds), holds))
            exits.breaks.append(outside)
            scope.resume(inside)
        turn(exits)
        if scope.is_reachable:
            scope.jump(test.label)
        scope.join(exits.breaks)
        scope.assigned = assigned_before
        target.end_loop()

    def _turn(self, body: list[ast.stmt], exits: _Exits) -> None:
        self._loops.append(exits)
        self._run(body)
        self._loops.pop()
        if exits.continues:
            reaching_the_end = [self._scope.leave()] if self._scope.is_reachable else []
            self._scope.join([*exits.continues, *reaching_the_end])

    def _counted_turn(self, node: ast.For, counter: Value, exits: _Exits) -> None:
        self._assign(node.target, counter)
        name = cast(ast.Name, node.target).id
        if name not in assignments_in(node.body):
            self._scope.counters[name] = counter
        self._turn(node.body, exits)
        self._scope.counters.pop(name, None)

    def _for_range(self, node: ast.For, given: list[Number]) -> None:
        if not 1 <= len(given) <= 3:
            raise unknown(node.iter)
        target, arithmetic = self._writer.target, self._arithmetic
        start, stop, step = [0, *given, 1] if len(given) == 1 else [*given, 1][:3]
        if not isinstance(step, Value) and step == 0:
            raise Refused("the step of a range cannot be 0")
        self._writer.require(lambda: arithmetic.operate("!=", step, 0), ValueError, "the step of a range is 0")
        rises = arithmetic.operate(">", step, 0)
        following = target.variable(INT)
        target.store(following, self._writer.as_type(INT, start))

        def goes_on() -> Number:
            count = target.load(following)
            return arithmetic.select(rises, arithmetic.operate("<", count, stop), arithmetic.operate(">", count, stop))

        def turn(exits: _Exits) -> None:
            count = replace(target.load(following), least=least_of(start) if never_negative(step) else None)
            target.store(following, cast(Value, arithmetic.operate("+", count, step)))
            self._counted_turn(node, count, exits)

        self._repeat(goes_on, turn)

    def _unroll(self, node: ast.For, items: tuple[object, ...]) -> None:
        """Write the body once for each item."""
        scope, assigned_before, breaks = self._scope, self._scope.assigned, list[Path]()
        for item in items:
            if scope.is_reachable:
                self._assign(node.target, item)
                self._turn(node.body, _Exits(breaks))
                scope.assigned = assigned_before
        if breaks:
            scope.join([*breaks, *([scope.leave()] if scope.is_reachable else [])])
        scope.assigned = assigned_before

    def _for_cells(self, node: ast.For, ends: list[Number]) -> None:
        if self._cells or len(ends) != 2:
            raise Refused("each_cell takes a first cell and a stop, and cannot be inside another loop over cells")
        scope, assigned_before = self._scope, self._scope.assigned
        self._accumulated = assigned_before.intersection(assignments_in([node]))
        self._cells = CellLoop(self._writer)
        first, stop = ends
        results = self._cells.write(
            first, stop, lambda cell: self._counted_turn(node, cell, _Exits(allows_break=False))
        )
        self._cells, self._accumulated, scope.assigned = None, frozenset(), assigned_before
        for name, (symbol, result) in results.items():
            scope.assign(name, self._with_term(symbol, cast(Number, scope.read(name)), result))

    def _accumulate(self, name: str, symbol: str, term: Number) -> None:
        assert self._cells is not None
        before = cast(Number, self._scope.read(name))
        kind = shared_type(before, self._with_term(symbol, before, term))
        self._cells.accumulate(name, kind, symbol, term)

    def _with_term(self, symbol: str, before: Number, term: Number) -> Number:
        if symbol == "+":
            return self._arithmetic.operate("+", before, term)
        return self._arithmetic.call(max if symbol == "max" else min, [before, term])
