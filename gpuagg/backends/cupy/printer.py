"""Print Φ and A into the kernels' source. Only numbers and rows of the table of operations reach it."""

from functools import cache, lru_cache
from importlib.resources import files

from gpuagg.backends.cupy.layout import CELLS_A_THREAD, MOST_PARTICLE_THREADS, VARIANTS
from gpuagg.backends.cupy.rules import printed_rules
from gpuagg.model.curves import NEAR_ZERO_IN
from gpuagg.model.function import ARGUMENT, Function
from gpuagg.model.operations import OPERATIONS
from gpuagg.model.tree import Formula, Node
from gpuagg.schemes.precision import DISORDER


@lru_cache(maxsize=64)
def kernel_source(flux: Function, diffusion: Function, precision: str) -> str:
    """One module with a kernel for each of `VARIANTS`. It includes no header."""
    single = precision == "float32"
    lines = [
        f"typedef {'float' if single else 'double'} real;",
        f"constexpr bool SINGLE = {int(single)};",
        f"constexpr real NEAR_ZERO = {NEAR_ZERO_IN[precision]!r};",
        f"constexpr real DISORDER = {DISORDER[precision]!r};",
        _read("arithmetic.cu"),
        *_print("flux", flux),
        *_print("diffusion", diffusion),
        _read("step.cu"),
        _read("stepper.cu"),
        *(f"KERNEL({v.name}, {v.nodes}, {'InWarp' if v.in_warp else 'InBlock'}, {v.most_threads})" for v in VARIANTS),
    ]
    return _joined(lines)


@lru_cache(maxsize=64)
def particle_source(diffusion: Function) -> str:
    """The module of the scheme in mass coordinates."""
    lines = [
        "typedef double real;",
        f"constexpr int CELLS_A_THREAD = {CELLS_A_THREAD}, MOST_THREADS = {MOST_PARTICLE_THREADS};",
        _read("arithmetic.cu"),
        *_print("diffusion", diffusion),
        *_print_formula("slope", diffusion.slope),
        *printed_rules(),
        _read("particles.cu"),
    ]
    return _joined(lines)


def _joined(lines: list[str]) -> str:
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
        *_print_formula(name, function.value),
    ]


def _print_formula(name: str, formula: Formula) -> list[str]:
    return [
        f"INLINE real {name}(real {ARGUMENT}, const real* c) {{",
        *(f"    const real t{i} = {_expression(node)};" for i, node in enumerate(formula.nodes)),
        f"    return t{len(formula.nodes) - 1};",
        "}",
    ]
