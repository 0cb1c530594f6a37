"""What NVIDIA's compiler makes of the kernels. It needs no driver."""

from collections import Counter
from itertools import product

import pytest

from gpuagg.backends.cupy.layout import VARIANTS
from gpuagg.compiler.cuda.loops import loop_source
from gpuagg.loops import Floats2, each_cell
from gpuagg.schemes.batch import scheme_of
from gpuagg.study.checked import check_study
from scripts.kernel_report import (
    ARCHITECTURES,
    access_kinds,
    compile_module,
    disassemble,
    observer_source_of,
    resources,
    source_of,
    time_loop,
)
from tests.support.paper import EXAMPLES
from tests.support.studies import EVERY_OPERATION

pytestmark = pytest.mark.cuda_source

POLYNOMIAL = ("example1", "example2", "example3")


def case(name, precision, architecture):
    """Each example and each architecture at least once, and with -m slow in every combination."""
    usual = (precision, architecture) == ("float64", 80) or (name, precision) == ("example1", "float64")
    usual |= (name, architecture) == ("example2", 89)
    usual |= (name, precision, architecture) == ("example3", "float64", 100)  # the nearest to a spill
    return pytest.param(name, precision, architecture, marks=() if usual else pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "precision", "architecture"),
    [case(*each) for each in product(EXAMPLES, ["float64", "float32"], ARCHITECTURES)],
)
def test_every_kernel_compiles_and_a_polynomial_model_stays_in_registers(name, precision, architecture):
    used = resources(compile_module(source_of(name, precision), architecture)[1])
    assert set(used) == {variant.name for variant in VARIANTS}
    for variant in VARIANTS:
        assert 0 < used[variant.name].registers * variant.most_threads <= 65536
        if name in POLYNOMIAL:
            assert (used[variant.name].spilled_bytes, used[variant.name].stack_bytes) == (0, 0)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_every_operation_compiles(precision):
    one_kernel = (
        source_of(EVERY_OPERATION, precision).replace("\nKERNEL(", "\n// ").replace("// block_2", "KERNEL(block_2")
    )
    assert set(resources(compile_module(one_kernel, 80)[1])) == {"block_2"}


@pytest.mark.parametrize("architecture", [75, 120])
@pytest.mark.parametrize("scheme", ["eo", "lagrangian"])
def test_the_observers_compile_without_spills(scheme, architecture):
    problem = check_study("example1", {"solver.scheme": scheme, "output.integrals.moment": "x^2 * u"}).problem
    loop = scheme_of(problem).observing_loop(problem)
    (used,) = resources(compile_module(loop_source(loop).text, architecture)[1]).values()
    assert (used.spilled_bytes, used.stack_bytes) == (0, 0)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_time_loop_has_one_barrier_at_most_and_no_global_memory_or_division(precision):
    kernels = disassemble(compile_module(source_of("example1", precision), 80)[0])
    for variant in VARIANTS:
        code = kernels[variant.name]
        loop = [code[i].opcode for i in time_loop(code)]
        assert loop.count("DFMA" if precision == "float64" else "FFMA") >= variant.nodes
        assert loop.count("BAR") == (not variant.in_warp)
        # A division begins with MUFU's reciprocal.
        assert not {"LDG", "STG", "LD", "ST", "LDL", "STL", "MUFU"} & set(loop)
        if precision == "float32":
            assert not {"DADD", "DMUL", "DFMA", "DSETP", "F2F"} & set(loop)


def test_the_analysis_of_addresses_tells_neighbouring_ones_from_the_same_and_from_others():
    source = """extern "C" __global__ void copy(double* a, double* b, long long n, long long* at) {
        for (long long j = threadIdx.x; j < n; j += blockDim.x) a[j] = b[3 * j] + b[n] + b[at[j]];
    }"""
    kinds = kinds_of_access(source)
    assert kinds["neighbouring"] == kinds["other"] == 2 * kinds["same"] > 0


def differences(worker: int, v: Floats2, u: Floats2) -> None:
    own_v, own_u, total = v[worker], u[worker], 0.0
    for j in each_cell(0, len(own_u)):
        total += abs(own_u[j])
        own_u[j] = own_v[j + 1] - own_v[j]
    own_u[0] = total


def kinds_of_access(source):
    (code,) = disassemble(compile_module(source, 80)[0]).values()
    return Counter(access_kinds(code).values())


def test_in_a_loop_over_cells_neighbouring_threads_use_neighbouring_addresses():
    kinds = kinds_of_access(loop_source(differences).text)
    assert (kinds["neighbouring"] >= 4, kinds["other"]) == (True, 0)
    assert kinds_of_access(observer_source_of("example1", "lagrangian"))["neighbouring"] > 100
