"""Three ways to run a loop on this machine's processor: by Python itself, with NumPy's operations, and compiled."""

from collections.abc import Callable
from importlib import import_module

import numpy as np

LoopFunction = Callable[..., None]

# It turns a loop into a function that runs that loop here.
Host = Callable[[LoopFunction], LoopFunction]


def in_python(loop: LoopFunction) -> LoopFunction:
    """The loop as Python runs it, which is slow. Like compiled code, it gives infinities and NaN without a warning."""

    def run(*arguments: object) -> None:
        with np.errstate(all="ignore"):
            loop(*arguments)

    return run


def in_numpy(loop: LoopFunction) -> LoopFunction:
    """The loop as Python runs it, but with each loop over cells as operations on whole arrays."""
    from gpuagg.compiler.numpy.loops import with_arrays

    return in_python(with_arrays(loop))


def compiled_if_possible(loop: LoopFunction) -> LoopFunction:
    """The loop as machine code, or with NumPy's operations if LLVM is unavailable."""
    if llvm_fault():
        return in_numpy(loop)
    from gpuagg.compiler.llvm.loops import loop_for

    return loop_for(loop)


def llvm_fault() -> str | None:
    """Why no machine code can be made here, or None."""
    try:
        import_module("llvmlite.binding")
    except (ImportError, OSError) as error:
        return str(error)
    return None
