import importlib.util
import os
import sys
from pathlib import Path

import pytest

from gpuagg.backends.cupy import kernels, printer
from gpuagg.ensemble import backend_choice as choice
from gpuagg.ensemble.device_check import Method

STANDIN = Path(__file__).parent / "standin"

NEEDS_LINUX = "the stand-in for a GPU needs Linux and g++, and NVIDIA's compiler is installed only there"


def pytest_runtest_setup(item):
    if sys.platform != "linux" and item.get_closest_marker("cuda_source"):
        pytest.skip(NEEDS_LINUX)


def forget_devices():
    choice.first_working_gpu.cache_clear()
    for cached in (kernels.compiled, printer.kernel_source, printer.particle_source):
        cached.cache_clear()


@pytest.fixture
def standin(monkeypatch):
    """A fresh stand-in as `cupy`, here and in new processes, with one good GPU."""
    if sys.platform != "linux":
        pytest.skip(NEEDS_LINUX)
    spec = importlib.util.spec_from_file_location("cupy_standin", STANDIN / "cupy" / "__init__.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, spec.name, module)
    spec.loader.exec_module(module)
    monkeypatch.setitem(sys.modules, "cupy", module)
    monkeypatch.setenv("PYTHONPATH", str(STANDIN), prepend=os.pathsep)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr("gpuagg.ensemble.batching._START_SECONDS", 0.0)  # so that "auto" takes it for a small study
    monkeypatch.setattr("gpuagg.ensemble.executors.compare_devices", lambda *_: None)  # however slow it is
    forget_devices()
    yield module
    forget_devices()


@pytest.fixture
def trusted(standin, monkeypatch):
    """The stand-in without the check at start-up, which test_choosing.py has."""
    monkeypatch.setattr(choice, "check", lambda *_: 0.0)
    return standin


@pytest.fixture(
    params=[pytest.param("host", marks=pytest.mark.cuda_source), pytest.param("gpu", marks=pytest.mark.gpu)]
)
def device(request):
    """The stand-in's GPU, or a real one."""
    if request.param == "host":
        request.getfixturevalue("trusted")
    device, reason, faults = choice.first_working_gpu(Method.FLOAT64)
    assert device, (reason, faults)
    return device


def change_source(monkeypatch, file, old, new):
    read = printer._read
    assert read(file).count(old) == 1
    monkeypatch.setattr(printer, "_read", lambda name: read(name).replace(old, new) if name == file else read(name))
    forget_devices()
