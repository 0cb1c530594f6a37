"""Translate loops that are written in plain Python, so that one source serves the CPU and the GPU.

It takes a fraction of a second where Numba's own compiler takes several, because it knows only a little Python:
numbers, contiguous arrays, named tuples, `if`, `while` and `for` over a range, and calls of functions that return in
their last line. Those are inlined. A variable keeps the type of its first value, and `//` is for numbers from 0 on.
"""

import ast
import builtins
import inspect
import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from functools import cache, reduce
from typing import NamedTuple, NoReturn, Protocol, get_type_hints

BOOL, INT, FLOAT = "bool", "int64", "float64"
_WIDENING = (BOOL, INT, "float32", FLOAT)

_OPERATORS: dict[type[ast.AST], str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "/"}
_OPERATORS |= {ast.Mod: "%", ast.BitAnd: "&", ast.BitOr: "|"}
_OPERATORS |= {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_ROUNDINGS = {math.ceil: "ceil", round: "rint"}


class Value(NamedTuple):
    """A number, or the address of one. `code` is the target's own."""

    type: str
    code: object


class Array(NamedTuple):
    address: Value
    shape: tuple[Value, ...]


class _Variable(NamedTuple):
    address: Value


class Target(Protocol):
    """A function that is being written in some language. Operands have equal types."""

    def argument(self, type: str, is_address: bool) -> Value: ...
    def constant(self, type: str, number: float) -> Value: ...
    def variable(self, type: str) -> Value: ...
    def offset(self, address: Value, count: Value) -> Value: ...
    def load(self, address: Value) -> Value: ...
    def store(self, address: Value, value: Value) -> None: ...
    def convert(self, value: Value, type: str) -> Value: ...
    def operate(self, symbol: str, a: Value, b: Value) -> Value: ...
    def select(self, condition: Value, a: Value, b: Value) -> Value: ...
    def apply(self, function: str, *arguments: Value) -> Value: ...
    def label(self) -> object: ...
    def place(self, label: object) -> None: ...
    def branch(self, condition: Value, if_true: object, if_false: object) -> None: ...
    def jump(self, label: object) -> None: ...


def call_address(address: int, data: object, number: int, constants: object) -> float:
    """In a loop, a call of the machine code  real function(real *data, int64 number, real *constants)."""
    raise NotImplementedError("only compiled code can make this call")


def translate(function: Callable[..., None], target: Target, precision: str = FLOAT) -> None:
    """The target's arguments are those of `flattened`."""

    def argument(hint: object) -> object:
        if hint in (int, float):
            return target.argument(INT if hint is int else FLOAT, False)
        if isinstance(hint, type):
            return hint(*map(argument, get_type_hints(hint, include_extras=True).values()))
        kind, dimensions = hint.__metadata__  # type: ignore[attr-defined]
        address = target.argument(precision if kind == "real" else kind, True)
        return Array(address, tuple(target.argument(INT, False) for _ in range(dimensions)))

    hints = get_type_hints(function, include_extras=True)
    _Call(target, function).inline([argument(hint) for name, hint in hints.items() if name != "return"])


def flattened(arguments: Sequence[object]) -> Iterator[object]:
    """Named tuples as their fields, and each array followed by its shape."""
    for argument in arguments:
        if isinstance(argument, tuple):
            yield from flattened(argument)
        else:
            yield argument
            yield from getattr(argument, "shape", ())


@cache
def _definition(function: Callable[..., object]) -> ast.FunctionDef:
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(function))).body
    assert isinstance(definition, ast.FunctionDef)
    return definition


class _Call(ast.NodeVisitor):
    """One call of a function. What is known while translating, such as a module's constant, stays a Python object."""

    def __init__(self, target: Target, function: Callable[..., object]) -> None:
        self._target, self._definition = target, _definition(function)
        self._names: dict[str, object] = {}
        self._globals = vars(builtins) | function.__globals__

    def inline(self, arguments: Sequence[object]) -> object:
        for parameter, argument in zip(self._definition.args.args, arguments, strict=True):
            self._bind(parameter.arg, argument)
        *body, last = self._definition.body
        self._run(body)
        return self.visit(last.value if isinstance(last, ast.Return) and last.value else last)

    def generic_visit(self, node: ast.AST) -> NoReturn:
        raise SyntaxError(f"{self._definition.name}: a compiled loop cannot have {ast.unparse(node)!r}")

    def _run(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self.visit(statement)

    def _as(self, type: str, value: object) -> Value:
        if isinstance(value, Value):
            return value if value.type == type else self._target.convert(value, type)
        assert isinstance(value, int | float), value
        return self._target.constant(type, value)

    def _alike(self, *values: object) -> list[Value]:
        """As in NumPy, a float constant takes the precision of the other operand."""
        types = [_type_of(value) for value in values]
        known = [value.type for value in values if isinstance(value, Value)]
        widest = "float32" if "float32" in known and FLOAT not in known else max(types, key=_WIDENING.index)
        return [self._as(widest, value) for value in values]

    def _operate(self, symbol: str, a: object, b: object) -> Value:
        return self._target.operate(symbol, *self._alike(a, b))

    def _bind(self, name: str, value: object) -> None:
        if not isinstance(value, Value | int | float):
            self._names[name] = value
            return
        variable = self._names.setdefault(name, None) or _Variable(self._target.variable(_type_of(value)))
        assert isinstance(variable, _Variable), name
        self._names[name] = variable
        self._store(variable.address, value)

    def _store(self, address: Value, value: object) -> None:
        if address.type in (BOOL, INT) and _type_of(value) not in (BOOL, INT):
            raise TypeError(f"{self._definition.name}: a float is assigned to a whole number")
        self._target.store(address, self._as(address.type, value))

    def _assign(self, place: ast.expr, value: object) -> None:
        if isinstance(place, ast.Name):
            self._bind(place.id, value)
        elif isinstance(place, ast.Tuple) and isinstance(value, tuple):
            for inner, item in zip(place.elts, value, strict=True):
                self._assign(inner, item)
        else:
            assert isinstance(place, ast.Subscript)
            self._store(self._part(place).address, value)

    def _part(self, node: ast.Subscript) -> Array:
        address, shape = self.visit(node.value)
        if isinstance(node.slice, ast.Slice):
            if node.slice.lower is None or node.slice.upper or node.slice.step or len(shape) > 1:
                self.generic_visit(node)
            start = self._as(INT, self.visit(node.slice.lower))
            return Array(self._target.offset(address, start), (self._operate("-", shape[0], start),))
        for index in node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]:
            shape = shape[1:]
            count = reduce(lambda a, b: self._operate("*", a, b), shape, self._as(INT, self.visit(index)))
            address = self._target.offset(address, count)
        return Array(address, shape)

    def _branch(self, condition: object, if_true: Callable[[], object], if_false: Callable[[], object]) -> None:
        first, second, after = (self._target.label() for _ in range(3))
        self._target.branch(self._as(BOOL, condition), first, second)
        for label, body in ((first, if_true), (second, if_false)):
            self._target.place(label)
            body()
            self._target.jump(after)
        self._target.place(after)

    def _loop(self, condition: Callable[[], object], body: Callable[[], None]) -> None:
        test, inside, after = (self._target.label() for _ in range(3))
        self._target.jump(test)
        self._target.place(test)
        self._target.branch(self._as(BOOL, condition()), inside, after)
        self._target.place(inside)
        body()
        self._target.jump(test)
        self._target.place(after)

    def visit_Expr(self, node: ast.Expr) -> None:
        self.visit(node.value)

    def visit_Assign(self, node: ast.Assign) -> None:
        value = self.visit(node.value)
        for place in node.targets:
            self._assign(place, value)

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        self._assign(node.target, self.visit(ast.BinOp(node.target, node.op, node.value)))

    def visit_If(self, node: ast.If) -> None:
        self._branch(self.visit(node.test), lambda: self._run(node.body), lambda: self._run(node.orelse))

    def visit_While(self, node: ast.While) -> None:
        self._loop(lambda: self.visit(node.test), lambda: self._run(node.body))

    def visit_For(self, node: ast.For) -> None:
        if not isinstance(node.iter, ast.Call) or self.visit(node.iter.func) is not range:
            self.generic_visit(node.iter)
        given = [self.visit(argument) for argument in node.iter.args]
        start, stop, step = [0, *given, 1] if len(given) == 1 else [*given, 1][:3]
        counter = self._target.variable(INT)
        self._store(counter, start)

        def body() -> None:
            self._assign(node.target, count := self._target.load(counter))
            self._run(node.body)
            self._store(counter, self._operate("+", count, step))

        self._loop(lambda: self._operate("<", self._target.load(counter), stop), body)

    def visit_Constant(self, node: ast.Constant) -> object:
        return node.value

    def visit_Name(self, node: ast.Name) -> object:
        found = self._names[node.id] if node.id in self._names else self._globals[node.id]
        return self._target.load(found.address) if isinstance(found, _Variable) else found

    def visit_Attribute(self, node: ast.Attribute) -> object:
        return getattr(self.visit(node.value), node.attr)

    def visit_Tuple(self, node: ast.Tuple) -> object:
        return tuple(map(self.visit, node.elts))

    def visit_Subscript(self, node: ast.Subscript) -> object:
        if not isinstance(whole := self.visit(node.value), Array):
            return whole[self.visit(node.slice)]
        part = self._part(node)
        return part if part.shape else self._target.load(part.address)

    def visit_BinOp(self, node: ast.BinOp) -> object:
        a, b = self._alike(self.visit(node.left), self.visit(node.right))
        if isinstance(node.op, ast.Div) and a.type == INT:
            a, b = self._as(FLOAT, a), self._as(FLOAT, b)
        return self._target.operate(_OPERATORS[type(node.op)], a, b)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> object:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not):
            return self._operate("==", self._as(BOOL, operand), False)
        assert isinstance(node.op, ast.USub)
        return self._operate("*", operand, -1) if isinstance(operand, Value) else -operand

    def visit_Compare(self, node: ast.Compare) -> object:
        operands = [self.visit(operand) for operand in (node.left, *node.comparators)]
        tests = map(self._operate, (_OPERATORS[type(op)] for op in node.ops), operands, operands[1:])
        return reduce(lambda a, b: self._operate("&", a, b), tests)

    def visit_BoolOp(self, node: ast.BoolOp) -> object:
        result, (first, *rest) = self._target.variable(BOOL), node.values
        self._store(result, self._as(BOOL, self.visit(first)))

        def go_on() -> None:
            self._store(result, self._as(BOOL, self.visit(ast.BoolOp(node.op, rest) if rest[1:] else rest[0])))

        undecided = self._operate("==", self._target.load(result), isinstance(node.op, ast.And))
        self._branch(undecided, go_on, lambda: None)
        return self._target.load(result)

    def visit_IfExp(self, node: ast.IfExp) -> object:
        """Both values are worked out."""
        condition = self._as(BOOL, self.visit(node.test))
        return self._target.select(condition, *self._alike(self.visit(node.body), self.visit(node.orelse)))

    def visit_Call(self, node: ast.Call) -> object:
        function, arguments = self.visit(node.func), [self.visit(argument) for argument in node.args]
        if function in (min, max):
            # As Python's, they give the first unless the second is beyond it. So a first NaN stays.
            a, b = self._alike(*arguments)
            return self._target.select(self._operate("<" if function is min else ">", b, a), b, a)
        if function is len:
            return arguments[0].shape[0]
        if function in (int, float):
            return self._as(INT if function is int else FLOAT, arguments[0])
        if function is abs:
            return self._target.apply("fabs", arguments[0])
        if function in _ROUNDINGS:
            return self._as(INT, self._target.apply(_ROUNDINGS[function], arguments[0]))
        if function is call_address:
            address, data, number, constants = arguments
            return self._target.apply("call", address, data.address, self._as(INT, number), constants.address)
        return function(*arguments) if isinstance(function, type) else _Call(self._target, function).inline(arguments)


def _type_of(value: object) -> str:
    if isinstance(value, Value):
        return value.type
    return BOOL if isinstance(value, bool) else INT if isinstance(value, int) else FLOAT
