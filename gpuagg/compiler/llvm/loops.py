"""Loops as machine code for this processor."""

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from llvmlite import ir

from gpuagg.compiler.arguments import declare_arguments, flattened
from gpuagg.compiler.llvm import cache as disk
from gpuagg.compiler.llvm.machine import COMPILING, Compiled, MachineCode, key_for
from gpuagg.compiler.llvm.parallel import ModuleWithParallelLoops, ParallelLoop
from gpuagg.compiler.llvm.vectors import POINTER, Operations, Vector, emit
from gpuagg.compiler.target import BOOL, COMPARISONS, DOUBLE, INT, SINGLE, Value
from gpuagg.compiler.translation import translate
from gpuagg.compiler.writer import Check
from gpuagg.loops import Specialised
from gpuagg.model.function import LoopFormula

# Whether `loop_for` compiles with checks. The tests turn it on.
CHECKED = False

_TYPES = {BOOL: ir.IntType(1), INT: ir.IntType(64), SINGLE: ir.FloatType(), DOUBLE: ir.DoubleType()}
_ON_FLOATS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_ON_INTS = {"+": "add", "-": "sub", "*": "mul", "/": "sdiv", "%": "srem", "&": "and_", "|": "or_"}


class Loop:
    """A compiled loop, which is called like the Python function that it was made from. It releases the GIL.

    Args:
        function: The loop.
        precision: The type of its arrays of "real" numbers.
        vectorise: False for a function whose loops are all a few turns long, and so slower as vector code.
        checked: Whether to raise the exceptions that Python would, which costs time.
    """

    def __init__(
        self, function: Callable[..., None], precision: str = DOUBLE, *, vectorise: bool = True, checked: bool = False
    ) -> None:
        loop, target = Specialised.of(function), _Llvm()
        key = None if checked else _key_before_translating(loop, precision, vectorise)
        self._checks: list[Check] = []
        if key and (object_file := disk.load(key)):
            declare_arguments(loop, target, precision)
            self.compiled = MachineCode(object_file, ["loop"])
        else:
            self._checks = translate(loop, target, precision, checked)
            self.compiled = Compiled(target.finish(), optimise=True, vectorise=vectorise)
            if key:
                disk.save(key, self.compiled.object_file)
        self._types = target.argument_types
        # Every argument is one word, so that any number of them is one array.
        self._call = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(self.compiled.addresses["loop"])

    def __call__(self, *arguments: object) -> None:
        words = np.empty(len(self._types), np.int64)
        for i, (value, (kind, is_address)) in enumerate(zip(flattened(arguments), self._types, strict=True)):
            if not is_address:
                words.view(kind)[i] = value
            elif isinstance(value, np.ndarray) and value.dtype == kind and value.flags.c_contiguous:
                words[i] = value.ctypes.data
            else:
                raise TypeError(f"word {i} of the loop's arguments must be a contiguous array of {kind}")
        if failed := self._call(words.ctypes.data):
            check = self._checks[failed - 1]
            raise check.error(check.message)


def _key_before_translating(loop: Specialised, *options: object) -> str | None:
    """A key in the cache for one of the package's own loops, or None. Translating would take a tenth of a second."""
    function = loop.function
    if not function.__module__.startswith("gpuagg.") or disk.package_version() is None:
        return None
    return key_for(disk.package_version(), function.__module__, function.__qualname__, loop.constants, *options)


def loop_for(function: Callable[..., None], precision: str = DOUBLE, *, vectorise: bool = True) -> Loop:
    """The `Loop` of this function, which is compiled once in a process."""
    with COMPILING:
        return _remembered(function, precision, vectorise=vectorise, checked=CHECKED)


_remembered = lru_cache(maxsize=64)(Loop)


class _Callee:
    """A function at an address. A pointer has no type from which llvmlite could take the signature."""

    def __init__(self, pointer: ir.Value, signature: ir.FunctionType) -> None:
        self.type = pointer.type
        self.function_type = signature
        self.get_reference = pointer.get_reference


class _Llvm:
    """A `Target`. One thread takes all cells of a loop, which LLVM's optimiser then turns into vector code."""

    has_threads = False

    def __init__(self) -> None:
        self._module = ModuleWithParallelLoops()
        self._over_cells: ParallelLoop | None = None
        self._function = ir.Function(self._module, ir.FunctionType(_TYPES[INT], [POINTER]), "loop")
        self._function.attributes.add("nounwind")
        self._entry = ir.IRBuilder(self._function.append_basic_block())
        self._body = self._function.append_basic_block()
        self._code = ir.IRBuilder(self._body)
        self.argument_types: list[tuple[str, bool]] = []

    def finish(self) -> ir.Module:
        self._entry.branch(self._body)
        self._code.ret(_TYPES[INT](0))
        return self._module

    def argument(self, type: str, is_address: bool) -> Value:
        position = _TYPES[INT](len(self.argument_types))
        self.argument_types.append((type, is_address))
        word = self._entry.gep(self._function.args[0], [position], source_etype=_TYPES[INT])
        return Value(type, self._entry.load(word, typ=POINTER if is_address else _TYPES[type]))

    def constant(self, type: str, number: float) -> Value:
        with np.errstate(over="ignore"):
            rounded = int(number) if type in (BOOL, INT) else float(np.dtype(type).type(number))
        return Value(type, _TYPES[type](rounded))

    def convert(self, value: Value, type: str) -> Value:
        if type == BOOL:
            return self.operate("!=", value, self.constant(value.type, 0))
        if value.type == BOOL:
            instruction = "zext" if type == INT else "uitofp"
        elif INT in (value.type, type):
            instruction = "fptosi" if type == INT else "sitofp"
        else:
            instruction = "fpext" if type == DOUBLE else "fptrunc"
        return Value(type, getattr(self._code, instruction)(value.code, _TYPES[type]))

    def select(self, condition: Value, if_true: Value, if_false: Value) -> Value:
        return Value(if_true.type, self._code.select(condition.code, if_true.code, if_false.code))

    def operate(self, symbol: str, a: Value, b: Value) -> Value:
        code, is_whole = self._code, a.type in (BOOL, INT)
        if symbol in COMPARISONS:
            of_floats = code.fcmp_unordered if symbol == "!=" else code.fcmp_ordered
            compare = code.icmp_signed if is_whole else of_floats
            return Value(BOOL, compare(symbol, a.code, b.code))
        instruction = getattr(code, _ON_INTS[symbol] if is_whole else _ON_FLOATS[symbol])
        if is_whole and symbol in ("+", "-", "*"):
            return Value(a.type, instruction(a.code, b.code, flags=["nsw"]))
        return Value(a.type, instruction(a.code, b.code))

    def apply(self, function: str, value: Value) -> Value:
        intrinsic = self._module.declare_intrinsic(f"llvm.{function}", [_TYPES[value.type]])
        return Value(value.type, self._code.call(intrinsic, [value.code]))

    def evaluate(self, formula: LoopFormula, constants: Sequence[Value], arguments: Sequence[Value]) -> Value:
        kind = arguments[0].type
        operations = Operations(self._code, kind, lanes=None)
        values = [Vector(operations, value.code) for value in (*constants, *arguments)]
        result = emit(operations, formula.value, dict(zip(formula.names, values, strict=True)))
        return Value(kind, result.plain)

    def call(self, address: Value, data: Value, number: Value, constants: Value) -> Value:
        signature = ir.FunctionType(_TYPES[data.type], [POINTER, _TYPES[INT], POINTER])
        callee = _Callee(self._code.inttoptr(address.code, POINTER), signature)
        return Value(data.type, self._code.call(callee, [data.code, number.code, constants.code]))

    def variable(self, type: str) -> Value:
        return Value(type, self._entry.alloca(_TYPES[type]))

    def offset(self, address: Value, count: Value) -> Value:
        moved = self._code.gep(address.code, [count.code], inbounds=True, source_etype=_TYPES[address.type])
        return Value(address.type, moved)

    def load(self, address: Value) -> Value:
        loaded = self._code.load(address.code, typ=_TYPES[address.type])
        self._note_access(loaded, address)
        return Value(address.type, loaded)

    def store(self, address: Value, value: Value) -> None:
        self._note_access(self._code.store(value.code, address.code), address)

    def _note_access(self, instruction: ir.Instruction, address: Value) -> None:
        if self._over_cells and not isinstance(address.code, ir.AllocaInstr):
            self._over_cells.mark_access(instruction)

    def label(self) -> object:
        return self._function.append_basic_block()

    def place(self, label: object) -> None:
        self._code.position_at_end(label)
        if self._over_cells and self._over_cells.header is None:
            self._over_cells.header = label

    def jump(self, label: object) -> None:
        instruction = self._code.branch(label)
        if self._over_cells and label is self._over_cells.header:
            self._over_cells.mark_jump_back(instruction)

    def branch(self, condition: Value, if_true: object, if_false: object) -> None:
        self._code.cbranch(condition.code, if_true, if_false)

    def fail(self, number: int) -> None:
        self._code.ret(_TYPES[INT](number))

    def begin_loop(self) -> None:
        pass

    def end_loop(self) -> None:
        pass

    def begin_cells(self, first: Value) -> tuple[Value, Value]:
        self._over_cells = self._module.add_parallel_loop()
        return first, self.constant(INT, 1)

    def end_cells(self) -> None:
        self._over_cells = None

    def accumulate(self, symbol: str, partial: Value, term: Value) -> Value:
        """Take in one more term, with flags that let the optimiser keep a partial result in each lane."""
        code, real = self._code, _TYPES[partial.type]
        if partial.type == INT and symbol == "+":
            return Value(INT, code.add(partial.code, term.code))
        if partial.type == INT:
            return self.select(self.operate(">" if symbol == "max" else "<", term, partial), term, partial)
        if symbol == "+":
            return Value(partial.type, code.fadd(partial.code, term.code, flags=["reassoc"]))
        extreme = self._module.declare_intrinsic(f"llvm.{symbol}num", [real], ir.FunctionType(real, [real, real]))
        never_nan = code.call(extreme, [term.code, real(-math.inf if symbol == "max" else math.inf)])
        return Value(partial.type, code.call(extreme, [partial.code, never_nan], fastmath=["nnan", "nsz"]))

    def combine(self, symbol: str, partial: Value) -> Value:
        return partial

    def scan(self, symbol: str, terms: Value, results: Value, count: Value) -> None:
        """Scan from left to right, which keeps the sums of positive terms in order and equal to NumPy's."""
        code, one = self._code, self.constant(INT, 1)
        with code.if_then(self.operate(">", count, self.constant(INT, 0)).code):
            position, so_far = self.variable(INT), self.variable(terms.type)
            self.store(position, one)
            self.store(so_far, self.load(terms))
            self.store(results, self.load(so_far))
            test, inside, after = self.label(), self.label(), self.label()
            self.jump(test)
            self.place(test)
            j = self.load(position)
            self.branch(self.operate("<", j, count), inside, after)
            self.place(inside)
            result = self._scanned(symbol, self.load(so_far), self.load(self.offset(terms, j)))
            self.store(so_far, result)
            self.store(self.offset(results, j), result)
            self.store(position, self.operate("+", j, one))
            self.jump(test)
            self.place(after)

    def _scanned(self, symbol: str, so_far: Value, term: Value) -> Value:
        if symbol == "+":
            return self.operate("+", so_far, term)
        is_larger_or_nan = self.operate("|", self.operate(">", term, so_far), self.operate("!=", term, term))
        return self.select(is_larger_or_nan, term, so_far)
