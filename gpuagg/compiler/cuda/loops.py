"""Loops as CUDA kernels. A block of threads is one worker, and the loop's first argument is the number of its block.

The threads share out each loop over cells. Elsewhere they all work out the same values, and the first thread does the
writing. It takes an ordinary loop alone if that loop writes, and then tells the others what has changed.
"""

import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuagg.compiler.arguments import flattened
from gpuagg.compiler.cuda.formulas import expression_of, joined, read_source
from gpuagg.compiler.target import BOOL, COMPARISONS, DOUBLE, INT, SINGLE, Refused, Value
from gpuagg.compiler.translation import translate
from gpuagg.model.function import LoopFormula

KERNEL_NAME = "loop"

# A block's threads are whole warps, and need this much shared memory each.
SHARED_BYTES_A_THREAD = 8

_TYPES = {BOOL: "bool", INT: "long long", SINGLE: "float", DOUBLE: "double"}
_REDUCTIONS = {"+": "Sum", "max": "Largest", "min": "Least"}
_BARRIER = "__syncthreads();"


class LoopSource(NamedTuple):
    """A kernel's `text`. It takes the loop's arguments after the first, flattened, which have these `types`."""

    text: str
    types: list[str]

    def typed(self, arguments: Sequence[object]) -> tuple[object, ...]:
        """The kernel's flat arguments. CuPy would pass any Python number in 64 bits, whatever the kernel expects."""
        return tuple(
            np.dtype(kind).type(value) if isinstance(value, int | float) else value
            for value, kind in zip(flattened(arguments), self.types, strict=True)
        )


@lru_cache(maxsize=64)
def loop_source(function: Callable[..., None], precision: str = DOUBLE, *, last_in_shared: bool = False) -> LoopSource:
    """The loop's kernel. With `last_in_shared`, its last array is in shared memory, after the threads' own slots."""
    target = _Cuda()
    translate(function, target, precision)
    worker, *others = target.arguments
    placing = []
    if last_in_shared:
        kind, name = [argument for argument in others if "*" in argument][-1].split()
        placing.append(f"{name} = ({kind})&shared[blockDim.x];")
    lines = [
        read_source("arithmetic.cu"),
        read_source("block.cu"),
        f'extern "C" __global__ void {KERNEL_NAME}({", ".join(others)}) {{',
        f"const {worker} = blockIdx.x;",
        *placing,
        *target.declarations,
        *map(str, target.statements),
        "}",
    ]
    return LoopSource(joined(lines), target.argument_types[1:])


@dataclass
class _Write:
    """An assignment to an array. If all threads come to it, the first makes it while the others wait."""

    assignment: str
    by_all_threads: bool

    def __str__(self) -> str:
        if self.by_all_threads:
            return f"{_BARRIER} if (threadIdx.x == 0) {self.assignment} {_BARRIER}"
        return self.assignment


@dataclass
class _OpenLoop:
    """What is known so far of a loop that begins at the statement `start`."""

    start: int
    variables_before: frozenset[str]
    is_over_cells: bool = False
    needs_all_threads: bool = False
    changed_variables: dict[str, None] = field(default_factory=dict)
    labels_used: set[object] = field(default_factory=set)
    labels_placed: set[object] = field(default_factory=set)


class _Cuda:
    """A `Target`. Every value is a variable of its own, declared on top so that a goto may pass it."""

    has_threads = True

    def __init__(self) -> None:
        self.arguments: list[str] = []
        self.argument_types: list[str] = []
        self.declarations: list[str] = []
        self.statements: list[str | _Write] = []
        self._variables: set[str] = set()
        self._open_loops: list[_OpenLoop] = []
        self._labels = 0

    def _declare(self, type: str, is_address: bool = False) -> str:
        name = f"t{len(self.declarations)}"
        self.declarations.append(f"{_TYPES[type]}{'*' * is_address} {name};")
        return name

    def _define(self, type: str, expression: str, is_address: bool = False) -> Value:
        name = self._declare(type, is_address)
        self.statements.append(f"{name} = {expression};")
        return Value(type, name)

    def argument(self, type: str, is_address: bool) -> Value:
        if not self.arguments and (type, is_address) != (INT, False):
            raise Refused("on a GPU, a loop's first argument is an int: the number of its worker")
        name = f"a{len(self.arguments)}"
        self.arguments.append(f"{_TYPES[type]}{'*' * is_address} {name}")
        self.argument_types.append(type)
        return Value(type, name)

    def constant(self, type: str, number: float) -> Value:
        if type in (BOOL, INT):
            return Value(type, f"(({_TYPES[type]}){int(number)}LL)")
        with np.errstate(over="ignore"):
            rounded = float(np.dtype(type).type(number))
        (bits,) = struct.unpack("q", struct.pack("d", rounded))
        literal = repr(rounded) if math.isfinite(rounded) else f"__longlong_as_double({bits}LL)"
        return Value(type, f"(({_TYPES[type]}){literal})")

    def convert(self, value: Value, type: str) -> Value:
        return self._define(type, f"({_TYPES[type]}){value.code}")

    def select(self, condition: Value, if_true: Value, if_false: Value) -> Value:
        return self._define(if_true.type, f"{condition.code} ? {if_true.code} : {if_false.code}")

    def operate(self, symbol: str, a: Value, b: Value) -> Value:
        return self._define(BOOL if symbol in COMPARISONS else a.type, f"{a.code} {symbol} {b.code}")

    def apply(self, function: str, value: Value) -> Value:
        return self._define(value.type, f"{function}({value.code})")

    def evaluate(self, formula: LoopFormula, constants: Sequence[Value], arguments: Sequence[Value]) -> Value:
        kind = arguments[0].type
        known = dict(zip(formula.names, (*constants, *arguments), strict=True))
        values: list[Value] = []
        for node in formula.value.nodes:
            if node.args:
                values.append(self._define(kind, expression_of(node, [str(values[i].code) for i in node.args])))
            else:
                values.append(known[node.name] if node.name else self.constant(kind, node.number))
        return values[-1]

    def call(self, address: Value, data: Value, number: Value, constants: Value) -> Value:
        raise Refused("a GPU cannot call the CPU's machine code")

    def variable(self, type: str) -> Value:
        name = self._declare(type)
        self._variables.add(name)
        return Value(type, name)

    def offset(self, address: Value, count: Value) -> Value:
        return self._define(address.type, f"{address.code} + {count.code}", is_address=True)

    def load(self, address: Value) -> Value:
        return self._define(address.type, f"{'' if address.code in self._variables else '*'}{address.code}")

    def store(self, address: Value, value: Value) -> None:
        if address.code in self._variables:
            self.statements.append(f"{address.code} = {value.code};")
            for loop in self._open_loops:
                loop.changed_variables[str(address.code)] = None
        else:
            self.statements.append(_Write(f"*{address.code} = {value.code};", not self._is_inside_cells))

    def label(self) -> object:
        self._labels += 1
        return f"label{self._labels}"

    def place(self, label: object) -> None:
        self.statements.append(f"{label}:;")
        for loop in self._open_loops:
            loop.labels_placed.add(label)

    def jump(self, label: object) -> None:
        self.statements.append(f"goto {label};")
        for loop in self._open_loops:
            loop.labels_used.add(label)

    def branch(self, condition: Value, if_true: object, if_false: object) -> None:
        self.statements.append(f"if ({condition.code})")
        self.jump(if_true)
        self.jump(if_false)

    def fail(self, number: int) -> None:
        raise Refused("only the CPU runs a loop with checks")

    @property
    def _is_inside_cells(self) -> bool:
        return any(loop.is_over_cells for loop in self._open_loops)

    def _need_all_threads(self) -> None:
        for loop in self._open_loops:
            loop.needs_all_threads = True

    def _writes_since(self, start: int) -> list[_Write]:
        return [statement for statement in self.statements[start:] if isinstance(statement, _Write)]

    def begin_loop(self) -> None:
        self._open_loops.append(_OpenLoop(len(self.statements), frozenset(self._variables)))

    def end_loop(self) -> None:
        loop = self._open_loops.pop()
        writes = self._writes_since(loop.start)
        has_other_exits = not loop.labels_used <= loop.labels_placed
        if not writes or loop.needs_all_threads or has_other_exits or self._is_inside_cells:
            return
        # This loop takes over from those inside it that the first thread was to take alone.
        self.statements[loop.start :] = [s for s in self.statements[loop.start :] if not isinstance(s, _Handover)]
        for write in writes:
            write.by_all_threads = False
        after = self.label()
        self.statements.insert(loop.start, _Handover(f"{_BARRIER} if (threadIdx.x) goto {after};"))
        changed = [name for name in loop.changed_variables if name in loop.variables_before]
        told = [f"{name} = from_first_thread({name});" for name in changed]
        self.statements.append(_Handover(" ".join([f"{after}:;", _BARRIER, *told])))

    def begin_cells(self, first: Value) -> tuple[Value, Value]:
        self._need_all_threads()
        self._open_loops.append(_OpenLoop(len(self.statements), frozenset(), is_over_cells=True))
        return self._define(INT, f"{first.code} + threadIdx.x"), self._define(INT, "blockDim.x")

    def end_cells(self) -> None:
        loop = self._open_loops.pop()
        if self._writes_since(loop.start):
            self.statements.insert(loop.start, _BARRIER)
            self.statements.append(_BARRIER)

    def accumulate(self, symbol: str, partial: Value, term: Value) -> Value:
        if symbol == "+":
            return self.operate("+", partial, term)
        return self.select(self.operate(">" if symbol == "max" else "<", term, partial), term, partial)

    def combine(self, symbol: str, partial: Value) -> Value:
        return self._define(partial.type, f"over_block<{_REDUCTIONS[symbol]}>({partial.code})")

    def scan(self, symbol: str, terms: Value, results: Value, count: Value) -> None:
        self._need_all_threads()
        self.statements.append(f"scan<{_REDUCTIONS[symbol]}>({terms.code}, {results.code}, {count.code});")


class _Handover(str):
    """The statement at which the first thread begins to work alone, or at which the others join it again."""
