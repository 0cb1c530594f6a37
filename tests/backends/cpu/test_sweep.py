import ctypes
import re
import sys

import numpy as np
import pytest
import xarray as xr

import gpuagg
from gpuagg.api.study import checked
from gpuagg.backends.cpu import nodes, sweep, time_loop
from gpuagg.compiler.llvm import loops
from tests.support.marching import assert_alike, filling, march, prepared, stepped
from tests.support.studies import study, thresholds, walled

ELEMENTARY = study("exp(-v) + log(2 + v) + sin(v) + tanh(v) + atan(v) + erf(v) + abs(v) + 2^v", "u")


def model_of(source):
    return checked(source).problem.model


def sweeps_of(source):
    return sweep.sweeps_for(model_of(source).flux, model_of(source).diffusion, "float64")


def test_the_sweep_calls_nothing():
    assembly = sweeps_of(ELEMENTARY).compiled.assembly()
    # On Windows and macOS, a function with a large frame probes the stack as it begins.
    assert len(re.findall(r"\s(call\w*|blr?)\s", assembly)) <= len(re.findall(r"chkstk\w*(?!\w|@GOTPAGEOFF)", assembly))


def test_the_loops_release_the_gil():
    _, loop = nodes.code_for(model_of(study()).flux, model_of(study()).diffusion, "float64")
    assert not loop._call._flags_ & ctypes._FUNCFLAG_PYTHONAPI


def test_values_and_names_of_parameters_do_not_reach_the_code():
    first = study("k * v * (C0 - v)", parameters={"k": 1})
    second = study("lambda * v * (C0 - v)", sweep={"grid": {"lambda": [2, 3]}})
    assert sweeps_of(first).compiled.source == sweeps_of(second).compiled.source


def test_a_sweep_compiles_once():
    sweep.sweeps_for.cache_clear()
    gpuagg.run(thresholds(uc=np.linspace(6, 14, 20)), backend="cpu", workers=3)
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
        assert_alike(march(source, cells, "cpu"), march(source, cells))


@pytest.mark.usefixtures("lanes")
@pytest.mark.parametrize("diffusion", ["0.1 * max(u - 10, 0)", "0.002 * u", "0.002 * abs(u)", "1e-6 * u^2"])
def test_many_groups_that_part_and_meet_agree_with_numpy(diffusion):
    blocks = [[0.5 + 0.06 * i, 0.51 + 0.06 * i, 3 + i % 4] for i in range(40)]
    source = study(
        "0.3 * v - abs(v - 0.9) - v^2 / 4", diffusion, initial={"blocks": blocks}, dx=0.002, end=0.15, save=4
    )
    assert_alike(march(source, 1600, "cpu"), march(source, 1600))


def test_empty_cells_cost_nothing_between_groups_too():
    problem, batch = prepared(study(initial={"blocks": [[0, 0.1, 10], [50, 50.1, 10]]}, dx=0.002))
    done = stepped("cpu", problem, batch.equation, batch.start.on_nodes(-500, 26_000), batch.dt, batch.steps)
    assert 100 < done.members.counters[0, time_loop.NODES_COMPUTED] / batch.steps[0] < 400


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


def test_without_llvm_auto_falls_back_and_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    with pytest.warns(gpuagg.GpuaggWarning, match="slower numpy backend"):
        assert gpuagg.run(study()).attrs["backend"] == "numpy"
    with pytest.raises(gpuagg.GpuaggError, match="cpu backend is unavailable"):
        gpuagg.run(study(), backend="cpu")


def test_numba_is_another_name_for_cpu():
    xr.testing.assert_identical(gpuagg.run(study(), backend="numba"), gpuagg.run(study(), backend="cpu"))


@pytest.mark.filterwarnings("ignore::gpuagg.GpuaggWarning")
@pytest.mark.parametrize(
    "solver", [{}, {"precision": "float32"}, {"scheme": "lagrangian", "particles": 10}, {"tolerance": 0.02}]
)
def test_the_shipped_loops_stay_within_their_arrays(solver, monkeypatch):
    """With many groups, mass at the edges and at walls, and the smallest window."""
    blocks = [[0.5 + 0.06 * i, 0.51 + 0.06 * i, 3 + i % 4] for i in range(40)]
    sources = [
        study("0.3 * v - abs(v - 0.9) - v^2 / 4", initial={"blocks": blocks}, dx=0.002, end=0.02),
        filling(130, steps=200, drift=(-50, 0, 50), margin=5) | {"grid": {"dx": 1 / 130, "domain": [0, 1]}},
        walled("c * v - (1 - v)^2", sweep={"grid": {"c": [-5, 0, 5]}}),
        walled(initial={"blocks": [[1, 2, 2]]}, dx=1, end=3, domain=[0, 3]),
    ]
    for source in sources:
        expected = gpuagg.run(source | {"solver": solver}, backend="cpu")
        with monkeypatch.context() as patch:
            patch.setattr(loops, "CHECKED", True)
            xr.testing.assert_allclose(gpuagg.run(source | {"solver": solver}, backend="cpu"), expected, atol=1e-9)
