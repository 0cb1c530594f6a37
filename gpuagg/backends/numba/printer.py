"""Print Φ and A into the kernel's source. Only numbers and rows of the table of operations reach it."""

from functools import cache
from importlib.resources import files
from zlib import crc32

from gpuagg.backends.protocol import STEP_MULTIPLE
from gpuagg.model.curves import NEAR_ZERO_IN
from gpuagg.model.function import ARGUMENT, Function
from gpuagg.model.tree import expressions
from gpuagg.schemes.grid import EDGE_SHARE

_MARK = "# <model>\n"
_CLIP = [
    "    low = low if low > real(NEAR_ZERO) else real(NEAR_ZERO)",
    f"    {ARGUMENT} = low if {ARGUMENT} < low else {ARGUMENT}",
    f"    {ARGUMENT} = high if {ARGUMENT} > high else {ARGUMENT}",
]


def kernel_source(flux: Function, diffusion: Function, precision: str) -> str:
    """`kernel.py` with the part between its two marks replaced by this model."""
    head, _, tail = _read("kernel.py").split(_MARK)
    model = [
        # The cache goes by this text, which must therefore change with the helpers that are compiled into it.
        f"# helpers {crc32((_read('elementary.py') + _read('intrinsics.py')).encode()):08x}",
        "from gpuagg.backends.numba import elementary",
        f"EDGE_SHARE = {EDGE_SHARE!r}",
        f"ROUND = {STEP_MULTIPLE}",
        f"SINGLE = {precision == 'float32'}",
        f"from numba import {precision} as real",
        f"NEAR_ZERO = {NEAR_ZERO_IN[precision]!r}",
        "@inline",
        f"def held({ARGUMENT}, high):",
        *(["    low = real(0)", *_CLIP] if precision == "float32" else []),
        f"    return {ARGUMENT}",
        *_print("flux", flux),
        *_print("diffusion", diffusion),
    ]
    return head + "\n".join(model) + "\n" + tail


@cache
def _read(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _print(name: str, function: Function) -> list[str]:
    # A tuple stays in registers, where an array would be read again after every store to v.
    constants = "".join(f"row[{i}], " for i in range(len(function.constants)))
    lines = ["@inline", f"def {name}_constants(row):", f"    return ({constants}0.0,)"]
    lines += ["@inline", f"def {name}({ARGUMENT}, low, high, c):"]
    if not function.value.smooth:
        lines += _CLIP
    lines += [f"    t{i} = real({value})" for i, value in enumerate(expressions(function.value, "numba"))]
    return [*lines, f"    return t{len(function.value.nodes) - 1}"]
