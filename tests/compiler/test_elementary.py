"""The elementary functions in vector code, and the cache of machine code."""

import os
import subprocess
import sys

import numpy as np
import pytest
from llvmlite import ir
from scipy import special

from gpuagg.compiler.llvm import machine
from gpuagg.compiler.llvm.kernels import Code

RNG = np.random.default_rng(0)
WIDE = np.concatenate([RNG.uniform(-s, s, 20_000) for s in (1e-9, 1, 30, 700)])
SPECIAL = np.array([0.0, 5e-324, 1e-310, 1, -1, 709.7, 710, -745, -746, np.inf, -np.inf, np.nan])


def evaluate(name, *arguments):
    module, lanes = ir.Module(), 4
    code = Code(module, "function", "float64", lanes)
    stride = len(arguments) * lanes

    def body(row):
        code.store(code.elementary(name, *(code.load(row, i * lanes) for i in range(len(arguments)))), row)
        return []

    code.loop(code.data, code.at(code.data, code.count), stride, [], body)
    code.finish()
    compiled, count = machine.Compiled(module), arguments[0].size
    rows = np.hstack([np.resize(argument, (count // lanes + 1, lanes)) for argument in arguments])
    compiled.function("function")(rows.ctypes.data, rows.size, None)
    return rows[:, :lanes].ravel()[:count].reshape(arguments[0].shape)


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("exp", np.append(WIDE, SPECIAL)),
        ("tanh", np.append(WIDE, SPECIAL)),
        ("sinh", np.append(WIDE, SPECIAL[SPECIAL != 710])),
        ("cosh", np.append(WIDE, SPECIAL[SPECIAL != 710])),
        ("atan", np.append(WIDE, SPECIAL)),
        ("erf", np.concatenate([WIDE, WIDE / 5, SPECIAL])),
        ("tan", np.concatenate([WIDE, SPECIAL, np.arange(200) * np.pi / 2])),
        ("log10", np.append(np.exp(WIDE), SPECIAL)),
        ("log", np.append(np.exp(WIDE), SPECIAL)),
        ("sin", np.concatenate([WIDE, WIDE * 1000, SPECIAL, np.arange(200) * np.pi / 2])),
        ("cos", np.concatenate([WIDE, WIDE * 1000, SPECIAL, np.arange(200) * np.pi / 2])),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_elementary_function_is_within_four_units_in_the_last_place(name, x):
    with np.errstate(all="ignore"):
        ours, expected = evaluate(name, x), (getattr(np, name, None) or special.erf)(x)
    np.testing.assert_allclose(ours, expected, rtol=4 * 2.0**-52, atol=1e-323)


def test_power_follows_the_c_library():
    bases, exponents = np.meshgrid([*RNG.uniform(0, 100, 300), 0, 1, -1, -2.5, 1e-50], [-3, -0.5, 0, 1, 1.7, 2, 3, 6])
    with np.errstate(all="ignore"):
        ours = evaluate("power", bases, exponents)
        np.testing.assert_allclose(ours, np.float_power(bases, exponents), rtol=1e-13)


def compilations(folder):
    """In a new process."""
    script = (
        "import gpuagg; from gpuagg.compiler.llvm import cache; from unittest import mock;"
        "cache.save = mock.Mock(wraps=cache.save);"
        "assert gpuagg.run(gpuagg.Study('example1', {'grid.dx': 0.02}), backend='cpu').status == 1;"
        "print(cache.save.call_count)"
    )
    environment = os.environ | {"GPUAGG_CACHE_DIR": str(folder)}
    return int(subprocess.run([sys.executable, "-c", script], env=environment, check=True, capture_output=True).stdout)


def test_a_second_process_loads_all_code_from_disk(tmp_path):
    assert compilations(tmp_path) > 0
    assert compilations(tmp_path) == 0


def test_a_damaged_cache_or_one_that_cannot_be_written_only_costs_time(tmp_path, monkeypatch):
    monkeypatch.setenv("GPUAGG_CACHE_DIR", str(tmp_path))
    x = np.array([0.0, 1.0])
    evaluate("exp", x)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-40])
    assert evaluate("exp", x) == pytest.approx([1, np.e])
    monkeypatch.setenv("GPUAGG_CACHE_DIR", str(path / "cache"))
    assert evaluate("exp", x) == pytest.approx([1, np.e])
