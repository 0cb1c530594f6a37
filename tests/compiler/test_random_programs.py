"""Random programs give the same numbers, to the bit, in Python, with NumPy, as machine code, and as CUDA."""

import sys

import numpy as np
import pytest

from gpuagg.compiler.host import in_numpy
from gpuagg.compiler.llvm.loops import Loop
from tests.support.programs import arguments, imported, on_host_as_cuda, random_programs

PROGRAMS_A_MODULE = 10

RUNNERS = {
    "numpy": lambda loop, _: in_numpy(loop),
    "llvm": Loop,
    "llvm with checks": lambda loop, precision: Loop(loop, precision, checked=True),
    "cuda": on_host_as_cuda,
    "cuda with real threads": lambda loop, precision: on_host_as_cuda(loop, precision, sanitizer="thread"),
}


def case(runner, module, usual):
    needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux and g++")
    marks = [needs_linux] * runner.startswith("cuda") + [pytest.mark.slow] * (module >= usual)
    return pytest.param(runner, module, marks=marks)


def outcome(loop, position, seed, precision):
    given = [*arguments(seed, precision), np.zeros(6, np.int64)]
    loop(0, *given, position)
    return given[1:]


@pytest.mark.parametrize(
    ("runner", "module"),
    [
        case(runner, module, usual)
        for runner, usual in zip(RUNNERS, (8, 4, 1, 3, 1), strict=True)
        for module in range(40)
    ],
)
def test_a_random_program_means_what_it_means_in_python(runner, module, tmp_path):
    seeds = range(module * PROGRAMS_A_MODULE, (module + 1) * PROGRAMS_A_MODULE)
    precision = ("float64", "float32")[module % 2]
    loop = imported(random_programs(seeds), tmp_path / "programs.py").loop
    compiled = RUNNERS[runner](loop, precision)
    for position, seed in enumerate(seeds):
        for data in range(1 if "threads" in runner else 5):
            expected = outcome(loop, position, data, precision)
            np.testing.assert_equal(outcome(compiled, position, data, precision), expected, f"program {seed}")
