import ctypes
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from llvmlite import ir
from scipy import special

import gpuagg
from gpuagg.api.study import checked
from gpuagg.backends.numba import machine, stepper, sweep, time_loop
from gpuagg.backends.numba.vectors import Code
from tests.support.marching import assert_alike, filling, march, prepared, stepped
from tests.support.studies import study, thresholds

RNG = np.random.default_rng(0)
WIDE = np.concatenate([RNG.uniform(-s, s, 20_000) for s in (1e-9, 1, 30, 700)])
SPECIAL = np.array([0.0, 5e-324, 1e-310, 1, -1, 709.7, 710, -745, -746, np.inf, -np.inf, np.nan])


ELEMENTARY = study("exp(-v) + log(2 + v) + sin(v) + tanh(v) + atan(v) + erf(v) + abs(v) + 2^v", "u")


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


def model_of(source):
    return checked(source).problem.model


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


def sweeps_of(source):
    return sweep.sweeps_for(model_of(source).flux, model_of(source).diffusion, "float64")


def test_the_sweep_calls_nothing():
    assembly = sweeps_of(ELEMENTARY).compiled.assembly()
    # On Windows and macOS, a function with a large frame probes the stack as it begins.
    assert len(re.findall(r"\s(call\w*|blr?)\s", assembly)) <= len(re.findall(r"chkstk\w*(?!\w|@GOTPAGEOFF)", assembly))


def test_the_loops_release_the_gil():
    _, *loops = stepper.code_for(model_of(study()).flux, model_of(study()).diffusion, "float64")
    assert not any(loop._call._flags_ & ctypes._FUNCFLAG_PYTHONAPI for loop in loops)


def test_values_and_names_of_parameters_do_not_reach_the_code():
    first = study("k * v * (C0 - v)", parameters={"k": 1})
    second = study("lambda * v * (C0 - v)", sweep={"grid": {"lambda": [2, 3]}})
    assert sweeps_of(first).compiled.source == sweeps_of(second).compiled.source


def test_a_sweep_compiles_once():
    sweep.sweeps_for.cache_clear()
    gpuagg.run(thresholds(uc=np.linspace(6, 14, 20)), backend="numba", workers=3)
    assert sweep.sweeps_for.cache_info().misses == 1


@pytest.fixture(params=[2, 4, 8])
def lanes(request, monkeypatch):
    """Those of NEON, AVX2 and AVX-512. LLVM makes any width from the one that the processor has."""
    monkeypatch.setattr(sweep, "native_lanes", lambda _: request.param)
    sweep.sweeps_for.cache_clear()
    yield
    sweep.sweeps_for.cache_clear()


@pytest.mark.usefixtures("lanes")
def test_every_width_of_vector_agrees_with_numpy_on_any_window_and_at_the_edges():
    for cells in (3, 9, 49, 64, 65, 66, 130):
        source = filling(cells, steps=200, drift=(-5, 0, 5), margin=20)
        source = source if cells > 45 else study(initial={"blocks": [[1, 2, 2]]}, dx=1, end=3)
        assert_alike(march(source, cells, "numba"), march(source, cells))


@pytest.mark.usefixtures("lanes")
@pytest.mark.parametrize("diffusion", ["0.1 * max(u - 10, 0)", "0.002 * u", "0.002 * abs(u)", "1e-6 * u^2"])
def test_many_groups_that_part_and_meet_agree_with_numpy(diffusion):
    blocks = [[0.5 + 0.06 * i, 0.51 + 0.06 * i, 3 + i % 4] for i in range(40)]
    source = study(
        "0.3 * v - abs(v - 0.9) - v^2 / 4", diffusion, initial={"blocks": blocks}, dx=0.002, end=0.15, save=4
    )
    assert_alike(march(source, 1600, "numba"), march(source, 1600))


def test_empty_cells_cost_nothing_between_groups_too():
    problem, batch = prepared(study(initial={"blocks": [[0, 0.1, 10], [50, 50.1, 10]]}, dx=0.002))
    done = stepped("numba", problem, batch.equation, batch.start.on_nodes(-500, 26_000), batch.dt, batch.steps)
    assert 100 < done.members.ledgers[0, time_loop.COMPUTED] / batch.steps[0] < 400


@pytest.mark.parametrize(
    ("triple", "cpu"), [("aarch64-linux-gnu", "neoverse-n1"), ("x86_64-linux-gnu", "skylake-avx512")]
)
def test_llvm_makes_vector_code_for_other_processors(triple, cpu, monkeypatch):
    from llvmlite import binding

    monkeypatch.setattr(sweep, "native_lanes", lambda _: 2 if "aarch64" in triple else 8)
    model = model_of(ELEMENTARY)

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    compiled = sweep.Sweeps(model.flux, model.diffusion, "float64").compiled
    module = binding.parse_assembly(compiled.source)
    module.triple, module.data_layout = triple, ""
    code = binding.Target.from_triple(triple).create_target_machine(cpu).emit_assembly(module)
    assert re.search(r"fmla\s+v\d+\.2d|vfmadd\d+pd", code)
    assert not re.search(r"\s(call\w*|bl)\s", code)


def compilations(folder):
    """In a new process."""
    script = (
        "import gpuagg; from gpuagg.backends.numba import cache; from unittest import mock;"
        "cache.save = mock.Mock(wraps=cache.save);"
        "assert gpuagg.run(gpuagg.Study('example1', {'grid.dx': 0.02}), backend='numba').status == 1;"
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


def test_without_numba_auto_falls_back_and_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    with pytest.warns(gpuagg.GpuaggWarning, match="slower numpy backend"):
        assert gpuagg.run(study()).attrs["backend"] == "numpy"
    with pytest.raises(gpuagg.GpuaggError, match="numba backend is unavailable"):
        gpuagg.run(study(), backend="numba")
