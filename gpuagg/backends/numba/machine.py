"""Turn LLVM code into machine code for this processor, with llvmlite."""

import ctypes
import os
import threading
from collections.abc import Callable, Mapping
from functools import cache

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from gpuagg.backends.numba import cache as disk
from gpuagg.backends.numba.vectors import Code, Vector
from gpuagg.model.function import ARGUMENT, Function
from gpuagg.model.operations import OPERATIONS
from gpuagg.model.tree import Formula

# Threads that need the same code wait for one compilation.
COMPILING = threading.RLock()


@cache
def _processor() -> tuple[str, str]:
    """Numba's settings for another processor hold here too."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if name == "generic" else None)
    if features is None:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return name, features


def _machine() -> llvm.TargetMachine:
    name, features = _processor()
    return llvm.Target.from_default_triple().create_target_machine(name, features, 3, jit=True)


def native_lanes(precision: str) -> int:
    features = _processor()[1].split(",")
    return (64 if "+avx512f" in features else 32 if "+avx" in features else 16) // np.dtype(precision).itemsize


def aligned(count: int, dtype: DTypeLike) -> np.ndarray:
    """An empty array that starts on a cache line."""
    room = np.empty(count + 64, dtype)
    return room[-room.ctypes.data % 64 // room.itemsize :][:count]


class Compiled:
    """The addresses of its functions hold for as long as it lives. Vector code is written as it should run."""

    def __init__(self, module: ir.Module, optimise: bool = False, vectorise: bool = False) -> None:
        self.source, self._optimise, self._vectorise = str(module), optimise, vectorise
        key = repr((llvm.llvm_version_info, llvm.get_process_triple(), _processor(), optimise, vectorise, self.source))
        with COMPILING:
            if (code := disk.load(key)) is None:
                disk.save(key, code := _machine().emit_object(self._parsed()))
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            self.addresses = {f.name: self._engine.get_function_address(f.name) for f in module.functions if f.blocks}

    def _parsed(self) -> llvm.ModuleRef:
        module, machine = llvm.parse_assembly(self.source), _machine()
        module.triple, module.data_layout = llvm.get_process_triple(), str(machine.target_data)
        if self._optimise:
            options = llvm.create_pipeline_tuning_options(speed_level=2)
            options.loop_vectorization = self._vectorise
            options.loop_unrolling = options.loop_interleaving = False
            builder = llvm.create_pass_builder(machine, options)
            builder.getModulePassManager().run(module, builder)
        return module

    def function(self, name: str) -> Callable[[int, int, int | None], float]:
        """One in float64, to call from Python with addresses for its arrays. It releases the GIL."""
        return ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)(self.addresses[name])

    def assembly(self) -> str:
        return str(_machine().emit_assembly(self._parsed()))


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
