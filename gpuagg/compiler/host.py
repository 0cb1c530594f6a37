"""Two ways to run a loop on this machine's processor: by Python itself, and compiled."""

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


def compiled_if_possible(loop: LoopFunction) -> LoopFunction:
    """The loop as machine code, or as Python runs it if LLVM is unavailable."""
    if llvm_fault():
        return in_python(loop)
    from gpuagg.compiler.llvm.loops import loop_for

    return loop_for(loop)


def llvm_fault() -> str | None:
    """Why no machine code can be made here, or None."""
    try:
        import_module("llvmlite.binding")
    except (ImportError, OSError) as error:
        return str(error)
    return None
