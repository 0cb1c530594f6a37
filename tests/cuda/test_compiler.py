"""What NVIDIA's compiler makes of the kernels. It needs no driver."""

import pytest

from gpuagg.backends.cupy.layout import VARIANTS
from scripts.kernel_report import ARCHITECTURES, compile_module, disassemble, resources, source_of, time_loop
from tests.support.paper import EXAMPLES
from tests.support.studies import EVERY_OPERATION

pytestmark = pytest.mark.cuda_source

POLYNOMIAL = ("example1", "example2", "example3")


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("name", EXAMPLES)
def test_every_kernel_compiles_and_a_polynomial_model_stays_in_registers(name, precision, architecture):
    used = resources(compile_module(source_of(name, precision), architecture)[1])
    assert set(used) == {variant.name for variant in VARIANTS}
    for variant in VARIANTS:
        assert 0 < used[variant.name].registers * variant.most_threads <= 65536
        if name in POLYNOMIAL:
            assert (used[variant.name].spilled_bytes, used[variant.name].stack_bytes) == (0, 0)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_every_operation_compiles(precision):
    assert compile_module(source_of(EVERY_OPERATION, precision), 80)[0].startswith(b"\x7fELF")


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
