"""`auto` times the devices. The clock is imagined here, so that a busy machine changes nothing."""

import re
import sys
from importlib import import_module
from types import SimpleNamespace

import numpy as np
import pytest

import gpuagg
from gpuagg.backends.cupy.device import library
from gpuagg.ensemble.executors import Means, choose, device_speed
from gpuagg.study.checked import check_study
from tests.support.studies import thresholds

pytestmark = pytest.mark.cuda_source


@pytest.fixture
def clock(trusted, monkeypatch, tmp_path):
    """A call takes a second on a core, and `gpu` seconds on the stand-in."""
    clock = SimpleNamespace(gpu=1.0, readings=0, launches=0)

    def read():
        clock.readings += 1
        is_start, on_gpu = clock.readings % 2, len(trusted.launches) > clock.launches
        clock.launches = len(trusted.launches)
        return 0.0 if is_start else clock.gpu if on_gpu else 1.0

    monkeypatch.setattr("gpuagg.ensemble.executors.compare_devices", device_speed.compare_devices)
    monkeypatch.setattr(device_speed, "perf_counter", read)
    saved = {}
    monkeypatch.setattr(device_speed, "disk", SimpleNamespace(load=saved.get, save=saved.__setitem__))
    return clock


def chosen(backend="auto", **changes):
    study = check_study(thresholds(uc=np.linspace(6, 14, 32).tolist(), a0=[0.1], **changes))
    with choose(Means(backend, workers=2), study) as executor:
        return executor.choices[0][:2]


@pytest.mark.parametrize("solver", [{}, {"tolerance": 0.01}, {"scheme": "finite_volume"}])
@pytest.mark.parametrize(
    ("seconds", "backend", "verdict"),
    [
        (0.098, "cupy", "Stand-in 0 ran 20 times as fast as 2 cores"),
        (31, "cpu", "2 cores ran 15 times as fast as Stand-in 0"),
    ],
)
def test_the_faster_device_is_taken_and_named(clock, solver, seconds, backend, verdict):
    """The GPU takes all 32 members in a call, and each core 8."""
    clock.gpu = seconds
    taken, reason = chosen(solver=solver)
    assert (taken, re.sub(r"\.\d", "", reason)) == (backend, f"in a short timing of this study's kernel, {verdict}")


def test_a_timing_is_remembered_for_the_device_and_the_kernel_and_a_named_backend_needs_none(clock, trusted):
    clock.gpu = 30
    assert (chosen("cupy")[0], clock.readings) == ("cupy", 0)
    assert chosen()[0] == "cpu"
    clock.gpu, readings = 0.1, clock.readings
    assert (chosen(end=0.2, domain=None)[0], clock.readings) == ("cpu", readings)
    assert chosen(solver={"precision": "float32"})[0] == "cupy"


def test_float32_is_named_only_where_it_can_be_used(clock, trusted):
    trusted.machine.attributes["SingleToDoublePrecisionPerfRatio"] = 32
    assert re.search(r'precision = "float32" may help.* 32 times', chosen()[1])
    assert "float32" not in chosen(solver={"tolerance": 0.01})[1]


def test_cupy_s_warning_of_two_packages_is_passed_on(tmp_path, monkeypatch):
    (tmp_path / "noisy_cupy.py").write_text(
        "import warnings\nwarnings.warn('CUDA path could not be detected. Set CUDA_PATH')\n"
        "warnings.warn('\\n---\\n  CuPy may not function correctly because multiple CuPy packages are installed')"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("gpuagg.backends.cupy.device.import_module", lambda _: import_module("noisy_cupy"))
    with pytest.warns(UserWarning, match="multiple CuPy packages") as said:
        library()
    del sys.modules["noisy_cupy"]
    assert len(said) == 1


@pytest.mark.parametrize("scheme", ["lagrangian", "finite_volume"])
def test_with_a_tolerance_u_crosses_the_bus_only_if_it_is_stored_and_once(trusted, monkeypatch, scheme):
    monkeypatch.setattr("gpuagg.backends.cupy.observer._CELLS_A_LAUNCH", 2000)
    source = thresholds(uc=[7, 12], end=0.01, domain=[-2, 3], solver={"scheme": scheme, "tolerance": 0.1})
    on_cpu, fetched = gpuagg.run(source, backend="cpu"), {}
    for variables in (["peak"], ["peak", "u"]):
        trusted.copies.clear()
        result = gpuagg.run(source | {"output": {"variables": variables}}, backend="cupy")
        fetched[len(variables)] = sum(size for way, size in trusted.copies if way == "to host" and size > 2000)
    np.testing.assert_allclose(result["u"], on_cpu["u"], atol=1e-9)
    np.testing.assert_allclose(result["error_estimate"], on_cpu["error_estimate"], atol=1e-9)
    assert fetched[1] == 0
    assert fetched[2] == pytest.approx(on_cpu["u"].nbytes, rel=0.02)
