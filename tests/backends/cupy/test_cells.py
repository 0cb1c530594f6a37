"""Finite volumes as CUDA."""

import numpy as np
import pytest
import xarray as xr

import gpuagg
from gpuagg.backends.cupy import CupyBackend
from gpuagg.backends.cupy.cells import CellLayout, marching_source
from gpuagg.backends.cupy.device import Device, DeviceError
from gpuagg.ensemble.device_check import _WIDER_STUDY, Method, check, distance_from_numpy
from gpuagg.schemes.finite_volume.terms import Terms
from gpuagg.study.checked import check_study
from scripts.kernel_report import compile_module, disassemble, resources
from tests.support.interrupting import in_small_pieces, run_with_kills

pytestmark = pytest.mark.usefixtures("without_spot_check")

slow = pytest.mark.slow


def trial(**changes):
    """The model of the check at start-up, whose compiled code the tests share."""
    return gpuagg.Study(_WIDER_STUDY, {key.replace("__", "."): value for key, value in changes.items()})


@pytest.mark.parametrize("method", [Method.CELLS_FLOAT64, pytest.param(Method.CELLS_FLOAT32, marks=slow)])
def test_shared_and_global_memory_pass_the_check_at_start_up(device, method):
    assert check(device, method) <= method.tolerance


@pytest.mark.cuda_source
def test_a_device_with_wrong_cells_does_not(standin, monkeypatch):
    monkeypatch.setenv("STANDIN_GPUS", "wrong cells")
    with pytest.raises(DeviceError, match="wrong results"):
        check(Device(0), Method.CELLS_FLOAT64)


@pytest.mark.parametrize(
    "changes",
    [
        {"grid__dx": 1 / 33, "solver__tolerance": 0.1},
        {"grid__dx": 1 / 1500, "time": {"end": 2e-5, "save": 2}, "sweep__grid__a": [0.02]},
        pytest.param({"grid__boundary": "walls", "model__flux": "abs(v - 1)", "grid__dx": 1 / 129}, marks=slow),
    ],
    ids=["a tolerance", "beyond shared memory", "walls"],
)
def test_a_run_agrees_with_the_cpu(device, changes):
    found, expected = (gpuagg.run(trial(**changes), backend=backend) for backend in ("cupy", "cpu"))
    xr.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_a_gpu_and_a_cpu_go_on_from_each_others_checkpoints(device, tmp_path, monkeypatch):
    in_small_pieces(monkeypatch, 60)
    source = trial(grid__dx=0.04)
    mixed, _, kills = run_with_kills(source, tmp_path / "mixed", ["cupy", "cpu"], most=3)
    assert kills >= 2
    np.testing.assert_allclose(mixed["u"], gpuagg.run(source, backend="cpu")["u"], rtol=0, atol=1e-9)


@slow
@pytest.mark.cuda_source
@pytest.mark.parametrize("sanitizer", ["address,undefined", "thread"])
def test_the_sanitizers_find_nothing(standin, sanitizer):
    standin.machine.sanitizer = sanitizer
    assert distance_from_numpy(Method.CELLS_FLOAT64, CupyBackend(Device(0), layout=CellLayout(64, True))) < 1e-9


@pytest.mark.cuda_source
@pytest.mark.parametrize(
    ("precision", "architecture"), [("float64", 80), *(pytest.param("float32", a, marks=slow) for a in (75, 120))]
)
def test_it_compiles_without_spills_and_with_its_cells_in_shared_memory(precision, architecture):
    problem = check_study("swarms", {"solver.precision": precision}).problem
    cubin, log = compile_module(marching_source(Terms.of(problem), precision, in_shared=True).text, architecture)
    assert resources(log)["loop"].spilled_bytes == 0
    opcodes = [instruction.opcode for instruction in disassemble(cubin)["loop"]]
    assert opcodes.count("LDS") > 50
    assert not {"LD", "ST"} & set(opcodes)
