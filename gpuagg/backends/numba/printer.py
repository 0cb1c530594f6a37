"""Print Φ and A into the kernel's source. Only numbers and rows of the table of operations reach it."""

from functools import cache
from importlib.resources import files
from zlib import crc32

from gpuagg.backends.protocol import STEP_MULTIPLE
from gpuagg.model.curves import NEAR_ZERO
from gpuagg.model.function import ARGUMENT, Function
from gpuagg.model.operations import OPERATIONS
from gpuagg.schemes.grid import EDGE_SHARE

_MARK = "# <model>\n"


def kernel_source(flux: Function, diffusion: Function) -> str:
    """`kernel.py` with the part between its two marks replaced by this model."""
    head, _, tail = _read("kernel.py").split(_MARK)
    model = [
        # The cache goes by this text, which must therefore change with the helpers that are compiled into it.
        f"# helpers {crc32((_read('elementary.py') + _read('intrinsics.py')).encode()):08x}",
        "from gpuagg.backends.numba import elementary",
        f"EDGE_SHARE = {EDGE_SHARE!r}",
        f"ROUND = {STEP_MULTIPLE}",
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
        lines += [
            f"    low = low if low > {NEAR_ZERO!r} else {NEAR_ZERO!r}",
            f"    {ARGUMENT} = low if {ARGUMENT} < low else {ARGUMENT}",
            f"    {ARGUMENT} = high if {ARGUMENT} > high else {ARGUMENT}",
        ]
    for i, node in enumerate(function.value.nodes):
        if node.args:
            value = OPERATIONS[node.kind].numba.format(*(f"t{j}" for j in node.args))
        else:
            value = node.name or repr(float(node.number))
        lines.append(f"    t{i} = {value}")
    return [*lines, f"    return t{len(function.value.nodes) - 1}"]
