"""Translate Python's expressions. What is known while compiling, such as a module's constant, stays a Python object."""

import ast
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from types import FunctionType, MethodType
from typing import cast

import numpy as np

from gpuagg import loops
from gpuagg.compiler.arithmetic import FUNCTIONS, Arithmetic
from gpuagg.compiler.cells import CellLoop
from gpuagg.compiler.indexing import Indexing
from gpuagg.compiler.scope import Scope
from gpuagg.compiler.source import definition_of, outer_name
from gpuagg.compiler.target import BOOL, INT, Array, Number, Refused, Value, describe, is_number, type_of
from gpuagg.compiler.writer import Line, Writer
from gpuagg.model.function import LoopFormula

OPERATORS: dict[type[ast.AST], str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%", ast.Pow: "**"},
    **{ast.BitAnd: "&", ast.BitOr: "|"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
}

_SCANS: dict[object, str] = {loops.running_sum: "+", loops.running_max: "max"}


class Expressions(ABC):
    """The expressions of one call of a `function`, which may be inside a loop over `cells`."""

    def __init__(self, writer: Writer, function: FunctionType, cells: CellLoop | None) -> None:
        self._writer = writer
        self._function = function
        self._cells = cells
        self._definition = definition_of(function)
        self._scope = Scope(writer, self._definition)
        self._arithmetic = Arithmetic(writer)
        self._indexing = Indexing(writer)

        # The variables from before the loop over cells that its body changes.
        self._accumulated: frozenset[str] = frozenset()

    @abstractmethod
    def _inline(self, function: FunctionType, arguments: Sequence[object], keywords: Mapping[str, object]) -> object:
        """Write the body of another function here, and return its result."""

    def _visit(self, node: ast.expr | ast.stmt) -> object:
        """Translate a node by the method that is named after its class. A refusal leaves the writer at its line."""
        outer_line = self._writer.line
        self._writer.line = Line(self._function.__code__.co_filename, node.lineno)
        translate = getattr(self, f"_on_{type(node).__name__}", None)
        if translate is None:
            raise unknown(node)
        result = translate(node)
        self._writer.line = outer_line
        return result

    def _number(self, node: ast.expr) -> Number:
        number = self._visit(node)
        type_of(number)
        return cast(Number, number)

    def _truth(self, number: Number) -> Number:
        return self._arithmetic.call(bool, [number])

    def _condition(self, node: ast.expr) -> Number:
        """An expression of which only the truth matters. So the operands of `and` and `or` may differ in type."""
        if isinstance(node, ast.BoolOp):
            return self._short_circuit(node.op, node.values, self._condition)
        return self._truth(self._number(node))

    def _short_circuit(self, op: ast.boolop, operands: list[ast.expr], value: Callable[[ast.expr], Number]) -> Number:
        first = value(operands[0])
        if len(operands) == 1:
            return first
        branches = [lambda: self._short_circuit(op, operands[1:], value), lambda: first]
        if_true, if_false = branches if isinstance(op, ast.And) else reversed(branches)
        return cast(Number, self._scope.either(self._truth(first), if_true, if_false))

    def _on_Constant(self, node: ast.Constant) -> object:
        return node.value

    def _on_Name(self, node: ast.Name) -> object:
        if node.id in self._accumulated:
            raise Refused(f"'{node.id}' is known only after the loop over cells. For its course, use running_sum")
        if self._scope.is_local(node.id):
            return self._scope.read(node.id)
        return outer_name(self._function, node.id)

    def _on_Tuple(self, node: ast.Tuple) -> object:
        return tuple(self._visit(item) for item in node.elts)

    def _on_Attribute(self, node: ast.Attribute) -> object:
        owner = self._visit(node.value)
        if isinstance(owner, Array) and node.attr in ("shape", "dtype"):
            return owner.shape if node.attr == "shape" else np.dtype(owner.address.type)
        member = getattr(type(owner), node.attr, None)
        if isinstance(member, property) and isinstance(member.fget, FunctionType):
            return self._inline(member.fget, [owner], {})
        if isinstance(owner, Array | Value) or not hasattr(owner, node.attr):
            raise Refused(f"{describe(owner)} has no attribute '{node.attr}' here")
        return getattr(owner, node.attr)

    def _on_Subscript(self, node: ast.Subscript) -> object:
        whole = self._visit(node.value)
        if isinstance(whole, tuple):
            index = self._visit(node.slice)
            if not (isinstance(index, int) and -len(whole) <= index < len(whole)):
                raise Refused("a tuple takes a constant index within its length")
            return whole[index]
        part = self._part(whole, node.slice, is_write=False)
        return part if part.shape else self._writer.target.load(part.address)

    def _part(self, array: object, subscript: ast.expr, is_write: bool) -> Array:
        """`array[subscript]`, with a single number as an array without dimensions."""
        if not isinstance(array, Array):
            raise Refused(f"{describe(array)} cannot be indexed here")
        if isinstance(subscript, ast.Slice):
            if subscript.step:
                raise Refused("a slice cannot have a step, since arrays are contiguous")
            start, stop = (None if end is None else self._number(end) for end in (subscript.lower, subscript.upper))
            part = self._indexing.slice(array, start, stop)
        else:
            nodes = subscript.elts if isinstance(subscript, ast.Tuple) else [subscript]
            indices = [self._number(index) for index in nodes]
            part = self._indexing.part(array, indices)
            if self._cells and not part.shape:
                self._cells.note_access(array, indices, is_write)
        if self._cells and part.shape:
            self._cells.note_new(part)
        return part

    def _on_BinOp(self, node: ast.BinOp) -> Number:
        return self._arithmetic.operate(symbol_of(node.op, node), self._number(node.left), self._number(node.right))

    def _on_UnaryOp(self, node: ast.UnaryOp) -> Number:
        if isinstance(node.op, ast.Not):
            return self._arithmetic.operate("==", self._condition(node.operand), False)
        if isinstance(node.op, ast.USub):
            return self._arithmetic.negate(self._number(node.operand))
        raise unknown(node)

    def _on_Compare(self, node: ast.Compare) -> Number:
        def compare_from(position: int, left: Number) -> Number:
            symbol = symbol_of(node.ops[position], node)
            right = self._number(node.comparators[position])
            holds = self._arithmetic.operate(symbol, left, right)
            if position + 1 == len(node.ops):
                return holds
            return cast(Number, self._scope.either(holds, lambda: compare_from(position + 1, right), lambda: False))

        return compare_from(0, self._number(node.left))

    def _on_BoolOp(self, node: ast.BoolOp) -> Number:
        return self._short_circuit(node.op, node.values, self._number)

    def _on_IfExp(self, node: ast.IfExp) -> object:
        condition = self._condition(node.test)
        return self._scope.either(condition, lambda: self._visit(node.body), lambda: self._visit(node.orelse))

    def _on_Call(self, node: ast.Call) -> object:
        function = self._visit(node.func)
        arguments = [self._visit(argument) for argument in node.args]
        keywords = {keyword.arg or "": self._visit(keyword.value) for keyword in node.keywords}
        if isinstance(function, MethodType):
            arguments.insert(0, function.__self__)
            function = function.__func__
        if isinstance(function, type) and hasattr(function, "_fields"):
            return _named_tuple(function, arguments, keywords)
        if isinstance(function, FunctionType) and function.__module__ != loops.__name__:
            return self._inline(function, arguments, keywords)
        if keywords or not callable(function):
            raise unknown(node)
        return self._call_built_in(function, arguments, node)

    def _call_built_in(self, function: Callable[..., object], arguments: list[object], node: ast.Call) -> object:
        if isinstance(function, LoopFormula):
            return self._evaluate(function, arguments)
        if function in FUNCTIONS:
            return self._arithmetic.call(function, cast(list[Number], arguments))
        match arguments:
            case [] if function is loops.threads_share_cells:
                return self._writer.target.has_threads
            case [Array() as array] if function is len:
                return array.shape[0]
            case [tuple() as items] if function is len:
                return len(items)
            case [tuple() as items] if function is enumerate:
                return tuple(enumerate(items))
            case [Array() as terms, Array() as results] if function in _SCANS:
                self._scan(_SCANS[function], terms, results)
                return None
            case [address, Array() as data, number, Array() as constants] if function is loops.call_address:
                address, number = (self._writer.as_type(INT, cast(Number, whole)) for whole in (address, number))
                return self._writer.target.call(address, data.address, number, constants.address)
        raise unknown(node)

    def _evaluate(self, formula: LoopFormula, arguments: list[object]) -> Value:
        constants, *variables = arguments or [None]
        if not (isinstance(constants, Array) and len(constants.shape) == 1 and len(variables) == formula.arity):
            raise Refused(f"this formula takes an array of its constants, and then {formula.arity} numbers")
        kind = constants.address.type
        if kind in (BOOL, INT) or not all(map(is_number, variables)):
            raise Refused("a formula takes floats")
        slots = [self._indexing.part(constants, [i]).address for i in range(len(formula.constants))]
        values = [self._writer.as_type(kind, cast(Number, variable)) for variable in variables]
        return self._writer.target.evaluate(formula, [self._writer.target.load(slot) for slot in slots], values)

    def _scan(self, symbol: str, terms: Array, results: Array) -> None:
        if self._cells:
            raise Refused("a running sum goes over all cells, so it cannot be inside a loop over them")
        if len(terms.shape) != 1 or len(results.shape) != 1 or terms.address.type != results.address.type:
            raise Refused("a running sum takes two arrays of one dimension and of the same type")
        if terms.may_overlap(results) and terms is not results:
            raise Refused("these two arrays may overlap. Give one array twice, under one name, or two separate ones")
        self._require_same_length(terms, results)
        self._writer.target.scan(symbol, terms.address, results.address, terms.shape[0])

    def _require_same_length(self, one: Array, other: Array) -> None:
        def are_equal() -> Number:
            return self._arithmetic.operate("==", one.shape[0], other.shape[0])

        self._writer.require(are_equal, ValueError, "the arrays differ in length")


def unknown(node: ast.AST) -> Refused:
    return Refused(f"a compiled loop cannot have `{ast.unparse(node).splitlines()[0]}`")


def symbol_of(operator: ast.AST, node: ast.AST) -> str:
    if type(operator) not in OPERATORS:
        raise unknown(node)
    return OPERATORS[type(operator)]


def _named_tuple(kind: type, arguments: list[object], keywords: Mapping[str, object]) -> object:
    try:
        return kind(*arguments, **keywords)
    except TypeError as error:
        raise Refused(str(error)) from None
