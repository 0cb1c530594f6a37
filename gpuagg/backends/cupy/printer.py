"""Print Φ and A into the kernels' source. Only numbers and rows of the table of operations reach it."""

from functools import cache
from importlib.resources import files

from gpuagg.backends.cupy.layout import VARIANTS
from gpuagg.backends.protocol import STEP_MULTIPLE
from gpuagg.model.curves import NEAR_ZERO_IN
from gpuagg.model.function import ARGUMENT, Function
from gpuagg.model.operations import OPERATIONS
from gpuagg.model.tree import Node
from gpuagg.schemes.grid import EDGE_SHARE
from gpuagg.schemes.precision import DISORDER

# Fusing can take (C0^2 - v^2)^1.5 out of its domain, and could round a cell differently in two kernels.
OPTIONS = ("--fmad=false",)


def kernel_source(flux: Function, diffusion: Function, precision: str) -> str:
    """One module with a kernel for each of `VARIANTS`. It includes no header."""
    single = precision == "float32"
    lines = [
        f"typedef {'float' if single else 'double'} real;",
        f"constexpr bool SINGLE = {int(single)};",
        f"constexpr int ROUND = {STEP_MULTIPLE};",
        f"constexpr real NEAR_ZERO = {NEAR_ZERO_IN[precision]!r};",
        f"constexpr real EDGE_SHARE = {EDGE_SHARE!r};",
        f"constexpr real DISORDER = {DISORDER[precision]!r};",
        _read("arithmetic.cu"),
        *_print("flux", flux),
        *_print("diffusion", diffusion),
        _read("step.cu"),
        _read("march.cu"),
        *(f"KERNEL({v.name}, {v.nodes}, {'InWarp' if v.in_warp else 'InBlock'}, {v.most_threads})" for v in VARIANTS),
    ]
    # CuPy saves the source in the locale's encoding, and all that is not ASCII stands in comments.
    return "\n".join([*lines, ""]).encode("ascii", "replace").decode()


@cache
def _read(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _expression(node: Node) -> str:
    """`t0`, `t1`, ... stand for the nodes before it."""
    return (
        OPERATIONS[node.kind].cuda.format(*(f"t{i}" for i in node.args))
        if node.args
        else node.name or repr(float(node.number))
    )


def _print(name: str, function: Function) -> list[str]:
    return [
        f"constexpr int {name.upper()}_CONSTANTS = {len(function.constants)};",
        f"constexpr bool {name.upper()}_IS_SMOOTH = {int(function.value.smooth)};",
        f"INLINE real {name}(real {ARGUMENT}, const real* c) {{",
        *(f"    const real t{i} = {_expression(node)};" for i, node in enumerate(function.value.nodes)),
        f"    return t{len(function.value.nodes) - 1};",
        "}",
    ]
