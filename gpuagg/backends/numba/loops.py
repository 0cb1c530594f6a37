"""The loops of `translation.py` as machine code."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from llvmlite import ir

from gpuagg.backends.numba.machine import Compiled
from gpuagg.backends.numba.vectors import POINTER
from gpuagg.backends.translation import BOOL, COMPARISONS, FLOAT, INT, Value, flattened, translate

_TYPES = {BOOL: ir.IntType(1), INT: ir.IntType(64), "float32": ir.FloatType(), FLOAT: ir.DoubleType()}
_ON_FLOATS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_ON_INTEGERS = {"+": "add", "-": "sub", "*": "mul", "/": "sdiv", "%": "srem", "&": "and_", "|": "or_"}


class Loop:
    """Called like the Python function that it was made from. It releases the GIL."""

    def __init__(self, function: Callable[..., None], precision: str, vectorise: bool = True) -> None:
        target = _Llvm()
        translate(function, target, precision)
        self._types = target.types
        self.compiled = Compiled(target.finish(), optimise=True, vectorise=vectorise)
        # Every argument is one word, so that any number of them is one array.
        self._call = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.compiled.addresses["loop"])

    def __call__(self, *arguments: object) -> None:
        words = np.empty(len(self._types), np.int64)
        for i, (value, kind) in enumerate(zip(flattened(arguments), self._types, strict=True)):
            if isinstance(value, np.ndarray):
                assert (value.dtype, value.flags.c_contiguous) == (kind, True)
                words[i] = value.ctypes.data
            else:
                words.view(kind)[i] = value
        self._call(words.ctypes.data)


loop_for = cache(Loop)


class _Callee:
    """A function at an address. A pointer has no type from which llvmlite could take the signature."""

    def __init__(self, pointer: ir.Value, signature: ir.FunctionType) -> None:
        self.type, self.function_type, self.get_reference = pointer.type, signature, pointer.get_reference


class _Llvm:
    def __init__(self) -> None:
        self._module = ir.Module()
        self._function = ir.Function(self._module, ir.FunctionType(ir.VoidType(), [POINTER]), "loop")
        self._function.attributes.add("nounwind")
        self._entry, self._code = (ir.IRBuilder(self._function.append_basic_block()) for _ in range(2))
        self._body = self._code.block
        self.types: list[str] = []

    def finish(self) -> ir.Module:
        self._entry.branch(self._body)
        self._code.ret_void()
        return self._module

    def argument(self, type: str, is_address: bool) -> Value:
        entry = self._entry
        word = entry.gep(self._function.args[0], [_TYPES[INT](len(self.types))], source_etype=_TYPES[INT])
        self.types.append(type)
        return Value(type, entry.load(word, typ=POINTER if is_address else _TYPES[type]))

    def constant(self, type: str, number: float) -> Value:
        return Value(type, _TYPES[type](int(number) if type in (BOOL, INT) else float(number)))

    def variable(self, type: str) -> Value:
        return Value(type, self._entry.alloca(_TYPES[type]))

    def offset(self, address: Value, count: Value) -> Value:
        moved = self._code.gep(address.code, [count.code], inbounds=True, source_etype=_TYPES[address.type])
        return Value(address.type, moved)

    def load(self, address: Value) -> Value:
        return Value(address.type, self._code.load(address.code, typ=_TYPES[address.type]))

    def store(self, address: Value, value: Value) -> None:
        self._code.store(value.code, address.code)

    def convert(self, value: Value, type: str) -> Value:
        if type == BOOL:
            return self.operate("!=", value, self.constant(value.type, 0))
        if value.type == BOOL:
            instruction = "zext" if type == INT else "uitofp"
        elif INT in (value.type, type):
            instruction = "fptosi" if type == INT else "sitofp"
        else:
            instruction = "fpext" if type == FLOAT else "fptrunc"
        return Value(type, getattr(self._code, instruction)(value.code, _TYPES[type]))

    def operate(self, symbol: str, a: Value, b: Value) -> Value:
        code, whole = self._code, a.type in (BOOL, INT)
        if symbol in COMPARISONS:
            compare = code.icmp_signed if whole else code.fcmp_unordered if symbol == "!=" else code.fcmp_ordered
            return Value(BOOL, compare(symbol, a.code, b.code))
        flags = {"flags": ["nsw"]} if whole and symbol in "+-*" else {}
        return Value(a.type, getattr(code, (_ON_INTEGERS if whole else _ON_FLOATS)[symbol])(a.code, b.code, **flags))

    def select(self, condition: Value, a: Value, b: Value) -> Value:
        return Value(a.type, self._code.select(condition.code, a.code, b.code))

    def apply(self, function: str, *arguments: Value) -> Value:
        if function == "call":
            address, *given = arguments
            signature = ir.FunctionType(_TYPES[given[0].type], [POINTER, _TYPES[INT], POINTER])
            callee = _Callee(self._code.inttoptr(address.code, POINTER), signature)
        else:
            given = list(arguments)
            callee = self._module.declare_intrinsic(f"llvm.{function}", [_TYPES[given[0].type]])
        return Value(given[0].type, self._code.call(callee, [value.code for value in given]))

    def label(self) -> object:
        return self._function.append_basic_block()

    def place(self, label: object) -> None:
        self._code.position_at_end(label)

    def branch(self, condition: Value, if_true: object, if_false: object) -> None:
        self._code.cbranch(condition.code, if_true, if_false)

    def jump(self, label: object) -> None:
        self._code.branch(label)
