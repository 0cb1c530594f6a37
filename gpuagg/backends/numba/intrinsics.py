"""What the Numba code needs and Numba does not offer."""

from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

inline = njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)


@intrinsic
def call(typing_context: Any, address: Any, data: Any, number: Any, constants: Any) -> Any:
    """A function of `vectors.Code`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, second = (context.make_array(signature.args[i])(context, builder, args[i]).data for i in (1, 3))
        kind = ir.FunctionType(context.get_value_type(data.dtype), [first.type, args[2].type, second.type])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), [first, args[2], second])

    return data.dtype(types.int64, data, types.int64, constants), generate
