"""Print Φ and A into the kernel's source. Only numbers and rows of the table of operations reach it."""

from functools import cache
from importlib.resources import files

from gpuagg.backends.protocol import STEP_MULTIPLE
from gpuagg.model.curves import NEAR_ZERO
from gpuagg.model.function import ARGUMENT, Function
from gpuagg.model.operations import OPERATIONS
from gpuagg.schemes.grid import EDGE_SHARE

_MARK = "# <model>\n"


def kernel_source(flux: Function, diffusion: Function) -> str:
    """`kernel.py` with the part between its two marks replaced by this model."""
    head, _, tail = _template().split(_MARK)
    model = [
        f"EDGE_SHARE = {EDGE_SHARE!r}",
        f"ROUND = {STEP_MULTIPLE}",
        *_print("flux", flux),
        *_print("diffusion", diffusion),
    ]
    return head + "\n".join(model) + "\n" + tail


@cache
def _template() -> str:
    return files(__package__).joinpath("kernel.py").read_text(encoding="utf-8")


def _print(name: str, function: Function) -> list[str]:
    # A tuple stays in registers, where an array would be read again after every store to v.
    constants = "".join(f"row[{i}], " for i in range(len(function.constants)))
    lines = ["@inline", f"def {name}_constants(row):", f"    return ({constants}0.0,)"]
    lines += ["@inline", f"def {name}({ARGUMENT}, top, c):"]
    if not function.value.continuous:
        lines.append(f"    {ARGUMENT} = {NEAR_ZERO!r} if {ARGUMENT} < {NEAR_ZERO!r} else {ARGUMENT}")
        lines.append(f"    {ARGUMENT} = top if {ARGUMENT} > top else {ARGUMENT}")
    for i, node in enumerate(function.value.nodes):
        if node.args:
            value = OPERATIONS[node.kind].numba.format(*(f"t{j}" for j in node.args))
        else:
            value = node.name or repr(float(node.number))
        lines.append(f"    t{i} = {value}")
    return [*lines, f"    return t{len(function.value.nodes) - 1}"]
