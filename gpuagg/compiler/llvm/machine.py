"""Turn LLVM code into machine code for this processor, with llvmlite."""

import ctypes
import os
import threading
from collections.abc import Callable, Iterable
from functools import cache

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from gpuagg.compiler.llvm import cache as disk

_CACHE_LINE_BYTES = 64

# Threads that need the same code wait for one compilation.
COMPILING = threading.RLock()


@cache
def _processor() -> tuple[str, str]:
    """The name and the features of the processor to compile for. Numba's settings for another one hold here too."""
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
    """How many numbers of this precision fit into the processor's widest vector."""
    features = _processor()[1].split(",")
    vector_bytes = 64 if "+avx512f" in features else 32 if "+avx" in features else 16
    return vector_bytes // np.dtype(precision).itemsize


def aligned(count: int, dtype: DTypeLike) -> np.ndarray:
    """An empty array that starts on a cache line."""
    room = np.empty(count + _CACHE_LINE_BYTES, dtype)
    first = -room.ctypes.data % _CACHE_LINE_BYTES // room.itemsize
    return room[first : first + count]


def key_for(*origins: object) -> str:
    """The key in the cache for code that is made from these, by this LLVM and for this processor."""
    return repr((llvm.llvm_version_info, llvm.get_process_triple(), _processor(), *origins))


class MachineCode:
    """An object file in memory. The `addresses` of the functions with these names hold as long as this object lives."""

    def __init__(self, object_file: bytes, names: Iterable[str]) -> None:
        self.object_file = object_file
        with COMPILING:
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_file))
            self._engine.finalize_object()
            self.addresses = {name: self._engine.get_function_address(name) for name in names}


class Compiled(MachineCode):
    """The machine code of a module. Vector code that is written by hand needs neither `optimise` nor `vectorise`."""

    def __init__(self, module: ir.Module, *, optimise: bool = False, vectorise: bool = False) -> None:
        self.source, self._optimise, self._vectorise = str(module), optimise, vectorise
        key = key_for(optimise, vectorise, self.source)
        with COMPILING:
            object_file = disk.load(key)
            if object_file is None:
                object_file = _machine().emit_object(self._parsed())
                disk.save(key, object_file)
        super().__init__(object_file, [function.name for function in module.functions if function.blocks])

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
        """A float64 function of `kernels.Code`, to call from Python with addresses. It releases the GIL."""
        return ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)(self.addresses[name])

    def assembly(self) -> str:
        return str(_machine().emit_assembly(self._parsed()))
