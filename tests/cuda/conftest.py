import importlib.util
import os
import sys
from pathlib import Path

import pytest

from gpuagg.backends.cupy import kernels, particles
from gpuagg.ensemble import backend_choice as choice

STANDIN = Path(__file__).parent / "standin"


def forget_devices():
    choice.first_working_gpu.cache_clear()
    kernels.compiled.cache_clear()
    particles.compiled_for.cache_clear()


@pytest.fixture
def standin(monkeypatch):
    """A fresh stand-in as `cupy`, here and in new processes, with one good GPU."""
    spec = importlib.util.spec_from_file_location("cupy_standin", STANDIN / "cupy" / "__init__.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, spec.name, module)
    spec.loader.exec_module(module)
    monkeypatch.setitem(sys.modules, "cupy", module)
    monkeypatch.setenv("PYTHONPATH", str(STANDIN), prepend=os.pathsep)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    forget_devices()
    yield module
    forget_devices()


@pytest.fixture(
    params=[pytest.param("host", marks=pytest.mark.cuda_source), pytest.param("gpu", marks=pytest.mark.gpu)]
)
def device(request):
    """The stand-in's GPU, or a real one."""
    if request.param == "host":
        request.getfixturevalue("standin")
    device, reason, faults = choice.first_working_gpu()
    assert device, (reason, faults)
    return device
