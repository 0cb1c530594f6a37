"""The loops of `translation.py` as CUDA kernels. A loop's first argument, its worker, is the number of the thread."""

import math
import struct
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from gpuagg.backends.translation import BOOL, COMPARISONS, FLOAT, INT, Value, translate

KERNEL_NAME = "loop"

_TYPES = {BOOL: "bool", INT: "long long", FLOAT: "double"}


class LoopSource(NamedTuple):
    """The kernel takes the number of workers, and then the loop's other arguments, flattened, with these `types`."""

    text: str
    types: list[str]


@cache
def loop_source(function: Callable[..., None]) -> LoopSource:
    translate(function, target := _Cuda())
    workers, *others = target.arguments
    lines = [
        f'extern "C" __global__ void {KERNEL_NAME}({", ".join([f"{workers}_count", *others])}) {{',
        f"const {workers} = blockIdx.x * blockDim.x + threadIdx.x;",
        "if (a0 >= a0_count) return;",
        *target.declarations,
        *target.statements,
        "}",
    ]
    return LoopSource("\n".join([*lines, ""]), target.types)


class _Cuda:
    """Every value is a variable of its own, declared on top so that a goto may pass it."""

    def __init__(self) -> None:
        self.arguments: list[str] = []
        self.types: list[str] = []
        self.declarations: list[str] = []
        self.statements: list[str] = []
        self._labels = 0

    def _new(self, type: str, expression: str | None, is_address: bool = False) -> Value:
        name = f"t{len(self.declarations)}"
        self.declarations.append(f"{_TYPES[type]}{'*' * is_address} {name};")
        if expression:
            self.statements.append(f"{name} = {expression};")
        return Value(type, name)

    def argument(self, type: str, is_address: bool) -> Value:
        name = f"a{len(self.arguments)}"
        self.arguments.append(f"{_TYPES[type]}{'*' * is_address} {name}")
        self.types.append(type)
        return Value(type, name)

    def constant(self, type: str, number: float) -> Value:
        if type != FLOAT:
            return Value(type, f"({int(number)}LL)")
        if math.isfinite(number):
            return Value(type, f"({float(number)!r})")
        return Value(type, f"__longlong_as_double({struct.unpack('q', struct.pack('d', number))[0]}LL)")

    def variable(self, type: str) -> Value:
        return Value(type, f"(&{self._new(type, None).code})")

    def offset(self, address: Value, count: Value) -> Value:
        return self._new(address.type, f"{address.code} + {count.code}", is_address=True)

    def load(self, address: Value) -> Value:
        return self._new(address.type, f"*{address.code}")

    def store(self, address: Value, value: Value) -> None:
        self.statements.append(f"*{address.code} = {value.code};")

    def convert(self, value: Value, type: str) -> Value:
        return self._new(type, f"({_TYPES[type]}){value.code}")

    def operate(self, symbol: str, a: Value, b: Value) -> Value:
        return self._new(BOOL if symbol in COMPARISONS else a.type, f"{a.code} {symbol} {b.code}")

    def select(self, condition: Value, a: Value, b: Value) -> Value:
        return self._new(a.type, f"{condition.code} ? {a.code} : {b.code}")

    def apply(self, function: str, *arguments: Value) -> Value:
        return self._new(FLOAT, f"{function}({arguments[0].code})")

    def label(self) -> object:
        self._labels += 1
        return f"label{self._labels}"

    def place(self, label: object) -> None:
        self.statements.append(f"{label}:;")

    def branch(self, condition: Value, if_true: object, if_false: object) -> None:
        self.statements.append(f"if ({condition.code}) goto {if_true}; else goto {if_false};")

    def jump(self, label: object) -> None:
        self.statements.append(f"goto {label};")
