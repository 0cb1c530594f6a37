"""Rewrite a loop so that Python takes each loop over cells as operations on whole arrays.

A body that branches on a cell's data, other than by `a if condition else b`, is still taken cell by cell.
"""

import ast
import copy
from collections.abc import Callable
from functools import cache, partial
from types import FunctionType, MethodType
from typing import cast

from gpuagg import loops
from gpuagg.compiler.arithmetic import FUNCTIONS
from gpuagg.compiler.numpy.cells import FOR_ARRAYS, NEEDS_SINGLE_TURNS, AllCells
from gpuagg.compiler.scope import assignments_in
from gpuagg.compiler.source import definition_of, parse_expression, parse_statements
from gpuagg.loops import Specialised

_Function = Callable[..., object]

# The attempt at one loop, without its turns, its cell and its body. Names with two underscores are ours.
_ATTEMPT = """
__cells = __AllCells(TURNS)
try:
    CELL = __cells.indices()
except __NEEDS_SINGLE_TURNS:
    __cells.undo()
else:
    pass
"""

_NEVER_REWRITTEN = {function.__name__ for function in cast(list[_Function], [*FUNCTIONS, len, range, enumerate])}


def with_arrays(loop: Callable[..., None]) -> Callable[..., None]:
    specialised = Specialised.of(loop)
    return Specialised(cast(Callable[..., None], _outside_cells(specialised.function)), specialised.constants)


def _is_inlined(function: object) -> bool:
    return isinstance(function, FunctionType) and function.__module__ != loops.__name__


def _outside_cells(function: _Function) -> _Function:
    """What is called in place of this function, outside any loop over cells."""
    if isinstance(function, MethodType):
        return MethodType(_outside_cells(function.__func__), function.__self__)
    return _rewritten(function, inside_cells=False) if _is_inlined(function) else function


def _inside_cells(cells: AllCells, function: _Function) -> _Function:
    """What is called in place of this function, for all cells at once."""
    if isinstance(function, MethodType):
        return partial(_inside_cells(cells, function.__func__), function.__self__)
    if _is_inlined(function):
        return partial(_rewritten(function, inside_cells=True), cells)
    return next((ours for theirs, ours in FOR_ARRAYS.items() if theirs is function), function)


@cache
def _rewritten(function: FunctionType, *, inside_cells: bool) -> _Function:
    """The function, rewritten. One for the inside of a loop over cells takes the `AllCells` first."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    names = function.__globals__ | {name: cell.cell_contents for name, cell in cells}
    names |= {
        "__AllCells": AllCells,
        "__NEEDS_SINGLE_TURNS": NEEDS_SINGLE_TURNS,
        "__outside_cells": _outside_cells,
        "__inside_cells": _inside_cells,
    }

    definition = copy.deepcopy(definition_of(function))
    definition.decorator_list, definition.returns = [], None
    for argument in (*definition.args.posonlyargs, *definition.args.args, *definition.args.kwonlyargs):
        argument.annotation = None
    rewriter = _ForAllCells(frozenset()) if inside_cells else _OutsideCells(names)
    definition.body = _visited(rewriter, definition.body)
    if inside_cells:
        definition.args.posonlyargs.insert(0, ast.arg("__cells"))

    module = ast.fix_missing_locations(ast.Module([definition], type_ignores=[]))
    made: dict[str, _Function] = {}
    exec(
        compile(module, function.__code__.co_filename, "exec"), names, made
    )  # the package's own source, never a user's
    return made[definition.name]


def _visited(rewriter: ast.NodeTransformer, statements: list[ast.stmt]) -> list[ast.stmt]:
    return cast(ast.Module, rewriter.generic_visit(ast.Module(copy.deepcopy(statements), type_ignores=[]))).body


def _call(function: str, *arguments: ast.expr | str) -> ast.Call:
    """A call of the function with this dotted name. A text is passed as it is."""
    nodes = [ast.Constant(argument) if isinstance(argument, str) else argument for argument in arguments]
    return ast.Call(parse_expression(function), nodes, [])


def _accumulation(node: ast.AST) -> tuple[str, str, ast.expr] | None:
    """The name, the symbol and the term of a statement that has the form of a sum, a maximum or a minimum."""
    match node:
        case ast.AugAssign(ast.Name(name), ast.Add() | ast.Sub() as operator, term):
            return name, "+" if isinstance(operator, ast.Add) else "-", term
        case ast.Assign([ast.Name(name)], ast.Call(ast.Name("max" | "min" as symbol), [ast.Name(same), term], [])):
            return (name, symbol, term) if name == same else None
    return None


class _OutsideCells(ast.NodeTransformer):
    def __init__(self, names: dict[str, object]) -> None:
        self._names = names

    def visit_Call(self, node: ast.Call) -> ast.Call:
        self.generic_visit(node)
        if not (isinstance(node.func, ast.Name) and node.func.id in _NEVER_REWRITTEN):
            node.func = _call("__outside_cells", node.func)
        return node

    def visit_For(self, node: ast.For) -> ast.AST | list[ast.stmt]:
        match node:
            case ast.For(ast.Name(cell), ast.Call(ast.Name(name))) if self._names.get(name) is loops.each_cell:
                if not any(isinstance(inner, ast.Continue) for inner in ast.walk(node)):
                    return self._attempt(node, cell)
        return self.generic_visit(node)

    def _attempt(self, node: ast.For, cell: str) -> list[ast.stmt]:
        """Try the body for all cells at once, and fall back on the loop itself."""
        forms = [found[0] for inner in ast.walk(node) if (found := _accumulation(inner))]
        accumulated = frozenset(name for name, count in assignments_in([node]).items() if forms.count(name) == count)

        start, attempt = parse_statements(_ATTEMPT.replace("CELL ", f"{cell} "))
        assert isinstance(start, ast.Assign)
        assert isinstance(attempt, ast.Try)
        start.value = _call("__AllCells", self.visit(node.iter))
        attempt.body += _visited(_ForAllCells(accumulated), node.body)
        attempt.handlers[0].body.append(ast.For(node.target, parse_expression("__cells.turns"), node.body, []))
        for name in accumulated:
            attempt.orelse += parse_statements(f"{name} = __cells.accumulated({name!r}, {name})")
        return [start, attempt]


class _ForAllCells(ast.NodeTransformer):
    """Rewrites the body of a loop over cells, or of a function that it calls."""

    def __init__(self, accumulated: frozenset[str]) -> None:
        self._accumulated = accumulated

    def visit_Call(self, node: ast.Call) -> ast.Call:
        self.generic_visit(node)
        node.func = _call("__inside_cells", ast.Name("__cells", ast.Load()), node.func)
        return node

    def visit_IfExp(self, node: ast.IfExp) -> ast.Call:
        self.generic_visit(node)
        no_arguments = ast.arguments([], [], None, [], [], None, [])
        return _call(
            "__cells.either", node.test, *(ast.Lambda(no_arguments, each) for each in (node.body, node.orelse))
        )

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        """NumPy would change an array in place, which another name may share."""
        if accumulation := self._accumulating(node):
            return accumulation
        before = copy.deepcopy(node.target)
        before.ctx = ast.Load()
        return self.visit_Assign(ast.Assign([node.target], ast.BinOp(before, node.op, node.value)))

    def visit_Assign(self, node: ast.Assign) -> ast.AST:
        if accumulation := self._accumulating(node):
            return accumulation
        self.generic_visit(node)
        match node.targets:
            case [ast.Subscript(array, index)]:
                return ast.Expr(_call("__cells.store", array, index, node.value))
        if any(isinstance(inner, ast.Subscript) for target in node.targets for inner in ast.walk(target)):
            return ast.Raise(ast.Name("TypeError", ast.Load()))
        return node

    def _accumulating(self, node: ast.stmt) -> ast.Expr | None:
        found = _accumulation(node)
        if found is None or found[0] not in self._accumulated:
            return None
        name, symbol, term = found
        return ast.Expr(_call("__cells.accumulate", name, symbol, self.visit(term)))
