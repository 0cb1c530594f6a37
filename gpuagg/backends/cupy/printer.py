"""The source of each scheme's kernels, with a model's Φ and A printed into it."""

from functools import lru_cache

from gpuagg.backends.cupy.layout import CELLS_A_THREAD, MOST_PARTICLE_THREADS, VARIANTS
from gpuagg.backends.cupy.rules import printed_rules
from gpuagg.compiler.cuda.formulas import function_of, joined, read_source
from gpuagg.model.curves import NEAR_ZERO_IN
from gpuagg.model.function import Function
from gpuagg.schemes.eo.precision import DISORDER


@lru_cache(maxsize=64)
def kernel_source(flux: Function, diffusion: Function, precision: str) -> str:
    """The module of the paper's scheme, with a kernel for each of `VARIANTS`. It includes no header."""
    single = precision == "float32"
    lines = [
        f"typedef {'float' if single else 'double'} real;",
        f"constexpr bool SINGLE = {int(single)};",
        f"constexpr real NEAR_ZERO = {NEAR_ZERO_IN[precision]!r};",
        f"constexpr real DISORDER = {DISORDER[precision]!r};",
        read_source("arithmetic.cu"),
        *_print("flux", flux),
        *_print("diffusion", diffusion),
        _read("step.cu"),
        _read("stepper.cu"),
        *(f"KERNEL({v.name}, {v.nodes}, {'InWarp' if v.in_warp else 'InBlock'}, {v.most_threads})" for v in VARIANTS),
    ]
    return joined(lines)


@lru_cache(maxsize=64)
def particle_source(diffusion: Function) -> str:
    """The module of the scheme in mass coordinates."""
    lines = [
        "typedef double real;",
        f"constexpr int CELLS_A_THREAD = {CELLS_A_THREAD}, MOST_THREADS = {MOST_PARTICLE_THREADS};",
        read_source("arithmetic.cu"),
        *_print("diffusion", diffusion),
        *function_of("slope", diffusion.slope),
        *printed_rules(),
        _read("particles.cu"),
    ]
    return joined(lines)


def _read(name: str) -> str:
    return read_source(name, __package__)


def _print(name: str, function: Function) -> list[str]:
    """Φ or A as a CUDA function, with two constants that describe it."""
    return [
        f"constexpr int {name.upper()}_CONSTANTS = {len(function.constants)};",
        f"constexpr bool {name.upper()}_IS_SMOOTH = {int(function.value.smooth)};",
        *function_of(name, function.value),
    ]
