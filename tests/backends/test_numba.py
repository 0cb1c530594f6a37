import os
import re
import subprocess
import sys

import numba
import numpy as np
import pytest

import gpuagg
from gpuagg.backends.numba import cache, elementary
from gpuagg.backends.numba.printer import kernel_source
from tests.support.studies import study, thresholds

RNG = np.random.default_rng(0)
WIDE = np.concatenate([RNG.uniform(-s, s, 20_000) for s in (1e-9, 1, 30, 700)])
SPECIAL = np.array([0.0, 5e-324, 1e-310, 1, -1, 709.7, 710, -745, -746, np.inf, -np.inf, np.nan])


def source_of(given):
    model = gpuagg.Study(given)._problem.model
    return kernel_source(model.flux, model.diffusion, "float64")


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("exp", np.append(WIDE, SPECIAL)),
        ("tanh", np.append(WIDE, SPECIAL)),
        ("log", np.append(np.exp(WIDE), SPECIAL)),
        ("sin", np.concatenate([WIDE, WIDE * 1000, SPECIAL, np.arange(200) * np.pi / 2])),
        ("cos", np.concatenate([WIDE, WIDE * 1000, SPECIAL, np.arange(200) * np.pi / 2])),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_elementary_function_is_within_four_units_in_the_last_place(name, x):
    function = getattr(elementary, name)
    with np.errstate(all="ignore"):
        ours, expected = numba.vectorize(lambda s: function(s))(x), getattr(np, name)(x)
    np.testing.assert_allclose(ours, expected, rtol=4 * 2.0**-52, atol=1e-323)


def test_power_follows_the_c_library():
    bases, exponents = np.meshgrid([*RNG.uniform(0, 100, 300), 0, 1, -1, -2.5, 1e-50], [-3, -0.5, 0, 1, 1.7, 2, 3, 6])
    with np.errstate(all="ignore"):
        ours = numba.vectorize(lambda a, b: elementary.power(a, b))(bases, exponents)
        np.testing.assert_allclose(ours, np.float_power(bases, exponents), rtol=1e-13)


def test_the_kernel_is_vectorised_with_no_library_calls_and_releases_the_gil(monkeypatch, tmp_path):
    monkeypatch.setenv("GPUAGG_CACHE_DIR", str(tmp_path))
    kernel = cache.compiled(source_of(study("where(v < 1, cos(v) - cos(1), log(v))", "u^1.25")))
    code = kernel.inspect_llvm(kernel.signatures[0])
    assert re.search(r"@llvm\.fmuladd\.v\d+f64", code)
    assert re.search(r"fdiv <\d+ x double>", code)
    assert not re.search(r"@(llvm\.)?(cos|log|pow|exp)\b", code)
    assert "PyEval_SaveThread" in code


def test_values_and_names_of_parameters_do_not_reach_the_kernel():
    first = source_of(study("k * v * (C0 - v)", parameters={"k": 1}))
    assert source_of(study("lambda * v * (C0 - v)", sweep={"grid": {"lambda": [2, 3]}})) == first


def test_a_sweep_compiles_once():
    cache.compiled.cache_clear()
    gpuagg.run(thresholds(uc=np.linspace(6, 14, 20)), backend="numba", workers=3)
    assert cache.compiled.cache_info().misses == 1


def loads_from_disk(folder):
    script = (
        "import gpuagg; from gpuagg.backends.choice import load;"
        "study = gpuagg.Study('example1', {'grid.dx': 0.02});"
        "assert gpuagg.run(study, backend='numba').status == 1;"
        "print(len(load('numba', study._problem.model, 'float64')._kernel.stats.cache_hits))"
    )
    environment = os.environ | {"GPUAGG_CACHE_DIR": str(folder)}
    return int(subprocess.run([sys.executable, "-c", script], env=environment, check=True, capture_output=True).stdout)


def test_a_second_process_loads_the_kernel_from_disk_and_survives_damage_there(tmp_path):
    assert [loads_from_disk(tmp_path), loads_from_disk(tmp_path)] == [0, 1]
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert loads_from_disk(tmp_path) == 0


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path):
    (tmp_path / "file").touch()
    assert loads_from_disk(tmp_path / "file" / "cache") == 0


def test_without_numba_auto_falls_back_and_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.warns(gpuagg.GpuaggWarning, match="slower numpy backend"):
        assert gpuagg.run(study()).attrs["backend"] == "numpy"
    with pytest.raises(gpuagg.GpuaggError, match="numba backend is unavailable"):
        gpuagg.run(study(), backend="numba")
