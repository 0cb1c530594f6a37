import os
import re
import subprocess
import sys

import numpy as np
import pytest
from llvmlite import ir
from scipy import special

import gpuagg
from gpuagg.backends.numba import kernel, machine, sweep
from gpuagg.backends.numba.vectors import Code
from gpuagg.ensemble.backend_choice import load
from gpuagg.schemes.batch import prepare
from tests.support.marching import assert_alike, filling, march
from tests.support.studies import EVERY_OPERATION, study, thresholds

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


def model_of(source):
    return gpuagg.Study(source)._checked.problem.model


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


def test_the_sweep_calls_nothing_and_the_time_loop_releases_the_gil():
    backend = load("numba", model_of(EVERY_OPERATION), "float64")
    assert not re.search(r"\s(call\w*|bl)\s", backend.sweeps.compiled.assembly())
    assert backend._kernel.targetoptions["nogil"]


def test_values_and_names_of_parameters_do_not_reach_the_code():
    first = model_of(study("k * v * (C0 - v)", parameters={"k": 1}))
    second = model_of(study("lambda * v * (C0 - v)", sweep={"grid": {"lambda": [2, 3]}}))
    assert len({load("numba", model, "float64").sweeps.compiled.assembly() for model in (first, second)}) == 1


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
    given = gpuagg.Study(study(initial={"blocks": [[0, 0.1, 10], [50, 50.1, 10]]}, dx=0.002))
    batch, _ = prepare(given._checked.problem, {}, 1)
    stepper = load("numba", given._checked.problem.model, "float64").start(
        batch.equation, batch.start.on_nodes(-500, 26_000)
    )
    stepper.advance(batch.dt, batch.steps)
    assert 100 < stepper.kernel.keywords["packed"].ledgers[0, kernel.COMPUTED] / batch.steps[0] < 400


@pytest.mark.parametrize(
    ("triple", "cpu"), [("aarch64-linux-gnu", "neoverse-n1"), ("x86_64-linux-gnu", "skylake-avx512")]
)
def test_llvm_makes_vector_code_for_other_processors(triple, cpu, monkeypatch):
    from llvmlite import binding

    monkeypatch.setattr(sweep, "native_lanes", lambda _: 2 if "aarch64" in triple else 8)
    model = model_of(EVERY_OPERATION)

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    compiled = sweep.Sweeps(model.flux, model.diffusion, "float64").compiled
    module = binding.parse_assembly(str(compiled._module))
    module.triple, module.data_layout = triple, ""
    code = binding.Target.from_triple(triple).create_target_machine(cpu).emit_assembly(module)
    assert re.search(r"fmla\s+v\d+\.2d|vfmadd\d+pd", code)
    assert not re.search(r"\s(call\w*|bl)\s", code)


def loads_from_disk(folder):
    script = (
        "import gpuagg; from gpuagg.ensemble.backend_choice import load;"
        "study = gpuagg.Study('example1', {'grid.dx': 0.02});"
        "assert gpuagg.run(study, backend='numba').status == 1;"
        "print(len(load('numba', study._checked.problem.model, 'float64')._kernel.stats.cache_hits))"
    )
    environment = os.environ | {"GPUAGG_CACHE_DIR": str(folder)}
    return int(subprocess.run([sys.executable, "-c", script], env=environment, check=True, capture_output=True).stdout)


def test_a_second_process_loads_the_kernel_from_disk():
    gpuagg.run(study(), backend="numba")
    assert loads_from_disk(os.environ["GPUAGG_CACHE_DIR"]) == 1


@pytest.mark.slow
def test_a_damaged_cache_or_one_that_cannot_be_written_only_costs_time(tmp_path):
    assert loads_from_disk(tmp_path) == 0
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert loads_from_disk(tmp_path) == 0
    (tmp_path / "file").touch()
    assert loads_from_disk(tmp_path / "file" / "cache") == 0


def test_without_numba_auto_falls_back_and_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.warns(gpuagg.GpuaggWarning, match="slower numpy backend"):
        assert gpuagg.run(study()).attrs["backend"] == "numpy"
    with pytest.raises(gpuagg.GpuaggError, match="numba backend is unavailable"):
        gpuagg.run(study(), backend="numba")
