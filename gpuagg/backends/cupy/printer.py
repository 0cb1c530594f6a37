"""Print Φ and A into the kernels' source. Only numbers and rows of the table of operations reach it."""

from functools import cache
from importlib.resources import files

from gpuagg.backends import STEP_MULTIPLE
from gpuagg.backends.cupy.layout import VARIANTS
from gpuagg.model.curves import NEAR_ZERO_IN
from gpuagg.model.function import ARGUMENT, Function
from gpuagg.model.operations import OPERATIONS
from gpuagg.model.tree import Formula, Node
from gpuagg.schemes.lagrangian import rules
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
        f"constexpr real DISORDER = {DISORDER[precision]!r};",
        _read("arithmetic.cu"),
        *_print("flux", flux),
        *_print("diffusion", diffusion),
        _read("step.cu"),
        _read("march.cu"),
        *(f"KERNEL({v.name}, {v.nodes}, {'InWarp' if v.in_warp else 'InBlock'}, {v.most_threads})" for v in VARIANTS),
    ]
    return _joined(lines)


def particle_source(diffusion: Function) -> str:
    """The module of the scheme in mass coordinates."""
    numbers = {name: value for name, value in vars(rules).items() if name.isupper() and isinstance(value, float)}
    factors = "".join(f"error > {level} ? {factor} : " for level, factor in reversed(rules.FACTORS))
    lines = [
        "typedef double real;",
        *(f"constexpr real {name} = {value!r};" for name, value in numbers.items()),
        f"enum Cell {{ {', '.join(rules.CELL).upper()} }};",
        f"enum Member {{ {', '.join(rules.MEMBER).upper()}, MEMBER_FIELDS }};",
        _read("arithmetic.cu"),
        f"INLINE real factor_for(real error) {{ return {factors}GROWTH; }}",
        *_print("diffusion", diffusion),
        *_print_formula("slope", diffusion.slope),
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
