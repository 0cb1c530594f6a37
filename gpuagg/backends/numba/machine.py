"""Turn vector code into machine code for this processor, with the LLVM that Numba brings."""

import ctypes
import threading
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numba import config

from gpuagg.backends.numba.vectors import Code, Vector
from gpuagg.model.function import ARGUMENT, Function
from gpuagg.model.operations import OPERATIONS
from gpuagg.model.tree import Formula

# Threads that need the same code wait for one compilation.
COMPILING = threading.Lock()


@cache
def _processor() -> tuple[str, str]:
    """Numba's settings for another processor hold here too."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = config.CPU_FEATURES
    if features is None:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return config.CPU_NAME or llvm.get_host_cpu_name(), features


def native_lanes(precision: str) -> int:
    features = _processor()[1].split(",")
    return (64 if "+avx512f" in features else 32 if "+avx" in features else 16) // np.dtype(precision).itemsize


def aligned(count: int, dtype: Any) -> np.ndarray:
    """An empty array that starts on a cache line."""
    room = np.empty(count + 64, dtype)
    return room[-room.ctypes.data % 64 // room.itemsize :][:count]


class Compiled:
    """The addresses of its functions hold for as long as it lives."""

    def __init__(self, module: Any) -> None:
        name, features = _processor()
        self._machine = llvm.Target.from_default_triple().create_target_machine(name, features, 3, jit=True)
        self._module = llvm.parse_assembly(str(module))
        self._module.triple = llvm.get_process_triple()
        self._engine = llvm.create_mcjit_compiler(self._module, self._machine)
        self._engine.finalize_object()
        self.addresses = {f.name: self._engine.get_function_address(f.name) for f in module.functions if f.blocks}

    def function(self, name: str) -> Callable[[int, int, int | None], float]:
        """One in float64, to call from Python with addresses for its arrays. It releases the GIL."""
        return ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)(self.addresses[name])

    def assembly(self) -> str:
        return str(self._machine.emit_assembly(self._module))


def is_costly(*functions: Function) -> bool:
    """Such a formula is one long chain of operations, and several vectors must be under way at once."""
    return any(OPERATIONS[node.kind].costly for function in functions for node in function.value.nodes if node.args)


def emit(code: Code, formula: Formula, argument: Vector, constants: Mapping[str, Vector]) -> Vector:
    values: list[Vector] = []
    # Fusing can take (C0^2 - v^2)^1.5 out of its domain.
    with code.fused(formula.total):
        for kind, args, number, name in formula.nodes:
            if args:
                values.append(OPERATIONS[kind].vector(code, *(values[i] for i in args)))
            else:
                values.append(
                    code.number(number) if kind == "number" else argument if name == ARGUMENT else constants[name]
                )
    return values[-1]
