"""The stand-in has nothing that the installed CuPy lacks, so neither has the code that runs on it."""

import inspect
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from gpuagg.backends.cupy.device import OPTIONS
from scripts.kernel_report import CUPY_OPTIONS

pytestmark = pytest.mark.cuda_source


@pytest.fixture
def real():
    import cupy

    return cupy


def pairs(ours, theirs, names=None):
    for name in names or vars(ours):
        if isinstance(getattr(ours, name), SimpleNamespace):
            yield from pairs(getattr(ours, name), getattr(theirs, name))
        else:
            yield getattr(ours, name), getattr(theirs, name)


def parameters(function):
    """Compiled functions give their signature in the first line of their docstring."""
    first = re.match(r"\s*[\w.]+\((.*)\)", function.__doc__ or "")
    return re.findall(r"\w+", first[1]) if first else list(inspect.signature(function).parameters)


def assert_accepts(theirs, ours):
    wanted = [name for name in inspect.signature(ours).parameters if name != "self"]
    known = parameters(theirs) if wanted else []
    assert [name for name in known if name in wanted] == wanted, ours


def test_names_arguments_and_errors_are_cupys(real, standin):
    found = list(
        pairs(standin, real, ["cuda", "empty", "ndarray", "RawModule", "RawKernel", "get_default_memory_pool"])
    )
    assert len(found) == 19
    for ours, theirs in found:
        if not inspect.isclass(ours):
            assert_accepts(theirs, ours)
        elif issubclass(ours, Exception):
            assert issubclass(theirs, ours.__base__)
        else:
            assigned = re.findall(r"self\.([a-z]\w*)", inspect.getsource(ours))
            assert all(hasattr(theirs, name) for name in assigned), ours
            for name, method in inspect.getmembers(ours, inspect.isfunction):
                if name == "__init__" and ours is not standin.ndarray:
                    assert_accepts(theirs, method)
                elif name in ("__enter__", "__call__"):
                    assert name in dir(theirs)
                elif not name.startswith("_"):
                    assert_accepts(getattr(theirs, name), method)
    assert "shared_mem" in real.RawKernel.__call__.__doc__


def test_the_attributes_of_a_device_are_cupys(real, standin):
    assert all(hasattr(real.cuda.runtime, f"cudaDevAttr{name}") for name in standin.machine.attributes)


def test_the_real_module_takes_our_options_and_adds_those_that_we_compile_with(real):
    assert real.RawModule(code="", options=OPTIONS).options == OPTIONS
    source = Path(real.cuda.compiler.__file__).read_text()
    assert all(option in source for option in CUPY_OPTIONS[1:])  # the first is added in compiled code


def test_the_real_cupy_without_a_gpu_gives_exit_code_2(tmp_path):
    command = [
        sys.executable,
        "-c",
        "import cupy, gpuagg.__main__",
        "run",
        "example1",
        "-o",
        tmp_path / "out.zarr",
        "--backend",
        "cupy",
    ]
    ran = subprocess.run(command, capture_output=True, text=True)
    assert ran.returncode == 2
    assert re.fullmatch(r"error: the cupy backend is unavailable: .*(driver|GPU).*\n", ran.stderr)
