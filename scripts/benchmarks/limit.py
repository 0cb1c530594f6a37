"""The most arithmetic that one core can do."""

import timeit

from llvmlite import ir

from gpuagg.compiler.llvm.kernels import Code
from gpuagg.compiler.llvm.machine import Compiled, aligned, native_lanes

_CHAINS, _TURNS = 6, 10**5


def operations_a_second() -> float:
    """On float64, from independent vector additions and multiplications in registers: the best of 200 tries."""
    module, lanes = ir.Module(), native_lanes("float64")
    code = Code(module, "peak", "float64", lanes)
    one, start = code.broadcast(0), [code.load(code.data, i * lanes) for i in range(2 * _CHAINS)]
    ends = code.loop(
        code.data,
        code.at(code.data, code.count),
        1,
        start,
        lambda _, *x: [a * one if i % 2 else a + one for i, a in enumerate(x)],
    )
    for i, end in enumerate(ends):
        code.store(end, code.data, i * lanes)
    code.finish()
    compiled, data = Compiled(module), aligned(_TURNS, float)
    data[:] = 1.0
    peak = compiled.function("peak")
    seconds = min(timeit.repeat(lambda: peak(data.ctypes.data, _TURNS, data[-1:].ctypes.data), number=1, repeat=200))
    return 2 * _CHAINS * lanes * _TURNS / seconds
