"""The few things that the kernels need from LLVM and Numba does not offer."""

from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

inline = njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)


@intrinsic
def prefer_wide_vectors(typing_context: Any) -> Any:
    """LLVM keeps to 256 bits on processors with AVX-512, unless the function that holds the loop says otherwise."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if isinstance(builder.function.attributes, set):
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), generate


def _fuse(builder: Any, *args: Any) -> Any:
    real = args[0].type
    fused = builder.module.declare_intrinsic("llvm.fmuladd", [real], ir.FunctionType(real, [real] * 3))
    return builder.call(fused, args)


@intrinsic
def multiply_add(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, in one instruction where the processor has it."""
    return a(a, a, a), lambda context, builder, signature, args: _fuse(builder, *args)


@intrinsic
def polynomial(typing_context: Any, x: Any, coefficients: Any) -> Any:
    """Horner's rule, unrolled, for a tuple with the highest coefficient first."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = builder.extract_value(args[1], 0)
        for i in range(1, len(coefficients)):
            result = _fuse(builder, result, args[0], builder.extract_value(args[1], i))
        return result

    return types.float64(types.float64, coefficients), generate
