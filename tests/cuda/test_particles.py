"""The kernel of the scheme in mass coordinates. Its threads share nothing, so it has no barrier to remove."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings

import gpuagg
from gpuagg.backends.cupy.printer import particle_source
from scripts.kernel_report import ARCHITECTURES, compile_module, resources
from tests.support.marching import lagrangian
from tests.support.paper import EXAMPLES
from tests.support.random_models import random_models
from tests.support.studies import EVERY_OPERATION, STAIRCASE, study, thresholds

pytestmark = pytest.mark.usefixtures("without_spot_check")


def assert_agrees(source):
    ours, expected = (gpuagg.run(source, backend=backend) for backend in ("cupy", "numpy"))
    xr.testing.assert_equal(ours[["status", "steps"]], expected[["status", "steps"]])
    np.testing.assert_allclose(ours["u"], expected["u"], rtol=0, atol=1e-9)
    return ours


@pytest.mark.cuda_source
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("source", ["example1", "example3", EVERY_OPERATION], ids=["1, 2, 4, 5, 6", "3", "any"])
def test_it_compiles_and_stays_in_registers(source, architecture):
    log = compile_module(particle_source(gpuagg.Study(source)._checked.problem.model.diffusion), architecture)[1]
    assert resources(log)["advance_particles"].spilled_bytes == 0


@pytest.mark.parametrize("source", [*EXAMPLES, EVERY_OPERATION])
def test_the_examples_agree_with_numpy(device, source):
    assert assert_agrees(lagrangian(source, **{"grid.dx": 0.005, "time.save": 4}))["status"] == 1


def test_walls_agree_with_numpy(device):
    assert (assert_agrees(gpuagg.Study("corridor", {"time.end": 1, "solver.tolerance": 0.01}))["status"] == 1).all()


def test_a_diffusion_like_a_staircase_is_solved(device):
    result = gpuagg.run(lagrangian(STAIRCASE), backend="cupy")
    assert result["steps"] < 400
    assert float(result["peak"][0, -1]) == pytest.approx(500, rel=0.01)


@settings(max_examples=10, suppress_health_check=list(HealthCheck))
@given(random_models)
def test_random_models_agree_with_numpy(device, model):
    assert_agrees(lagrangian(model.study(end=0.05), 60))


@pytest.mark.filterwarnings("ignore::gpuagg.GpuaggWarning")
@pytest.mark.parametrize("members", [31, 32, 33, 65])
def test_members_around_a_warps_edge_with_their_own_steps_and_mass_at_the_edge(device, members, monkeypatch):
    monkeypatch.setattr("gpuagg.ensemble.executors.threads.threads_a_gpu", lambda _: 1)
    source = study("c * v - (1 - v)^2", domain=[0, 1], sweep={"grid": {"c": np.linspace(-5, 5, members)}})
    assert set(assert_agrees(lagrangian(source, 20))["status"].data) == {1, 2}


@pytest.mark.cuda_source
def test_the_sanitizers_find_nothing_and_little_memory_changes_nothing(standin):
    source = lagrangian(thresholds(uc=[4, 6, 10, 14, 20], end=0.02), 20)
    whole = assert_agrees(source)
    for standin.machine.sanitizer in ("address,undefined", "thread"):
        xr.testing.assert_identical(gpuagg.run(source, backend="cupy"), whole)
    standin.machine.sanitizer, standin.machine.memory, standin.machine.promised = None, 7000, 10**9
    xr.testing.assert_identical(gpuagg.run(source, backend="cupy"), whole)
    assert standin.refusals


def test_a_tolerance_gives_the_particles_of_numpy(device):
    source = thresholds(uc=[4, 20], a0=[0.01], dx=0.002, end=0.2, solver={"tolerance": 1e-2})
    assert (assert_agrees(source)["error_estimate"] <= 1e-2).all()
