"""The kernel of the scheme in mass coordinates."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings

import gpuagg
from gpuagg.backends.cupy import CupyBackend
from gpuagg.backends.cupy.device import Device
from gpuagg.backends.cupy.layout import ParticleLayout
from gpuagg.backends.numpy import NumpyBackend
from gpuagg.marching.march import Schedule, SingleMarch
from gpuagg.marching.pacing import CallLength
from gpuagg.model.grid import Grid
from scripts.kernel_report import (
    ARCHITECTURES,
    MEMORY_OPCODES,
    compile_module,
    disassemble,
    newton_iteration,
    particle_source_of,
    resources,
)
from tests.backends.cupy.conftest import change_source
from tests.support.marching import assert_alike, lagrangian, prepared
from tests.support.paper import EXAMPLES
from tests.support.random_models import random_models
from tests.support.studies import EVERY_OPERATION, STAIRCASE, study, thresholds

pytestmark = pytest.mark.usefixtures("without_spot_check")


def assert_agrees(source):
    ours, expected = (gpuagg.run(source, backend=backend) for backend in ("cupy", "numpy"))
    xr.testing.assert_equal(ours[["status", "steps"]], expected[["status", "steps"]])
    xr.testing.assert_allclose(*(result.drop_vars("v") for result in (ours, expected)), rtol=0, atol=1e-7)
    np.testing.assert_allclose(ours["u"], expected["u"], rtol=0, atol=1e-9)
    return ours


@pytest.mark.cuda_source
@pytest.mark.parametrize(
    ("source", "architecture"),
    [*(("example1", each) for each in ARCHITECTURES), ("example3", 80), (EVERY_OPERATION, 80)],
)
def test_it_stays_in_registers_and_an_iteration_touches_no_global_memory(source, architecture):
    cubin, log = compile_module(particle_source_of(source), architecture)
    assert all(used.spilled_bytes == 0 for used in resources(log).values())
    assert ParticleLayout.of(799).in_registers
    if isinstance(source, str):
        code = disassemble(cubin)["in_registers"]
        opcodes = {code[i].opcode for i in newton_iteration(code)}
        assert {"DFMA", "MUFU", "SHFL", "LDS", "BAR"} <= opcodes
        assert not opcodes & set(MEMORY_OPCODES)


def first_steps(particles, backend):
    """u and the steps of a group that is squeezed from the start. Its run is long, so its first steps are few."""
    source = study("v * (C0 - v)", "0.1 * max(u - 4, 0)", end=1, save=[1e-5, 2e-5, 1], domain=[0, 1])
    problem, batch = prepared(lagrangian(source, particles).to_dict())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpuagg.schemes.lagrangian.tables._OF_THE_TARGET", particles / 3)
        march = SingleMarch(backend, batch, Schedule(Grid(0.01, 0, 100), problem.times, ["u"], 2), lambda _: None)
    return march.observe(range(2)).u, march.steps.tolist(), march.failures


# The cells, one fewer than the particles, fill a warp at 128 and the largest block at 1,024.
@pytest.mark.parametrize("particles", [10, 128, 129, 130, 300, 800, 1025, 1026, 3000])
def test_members_around_the_edges_of_warps_and_blocks_agree_with_numpy(device, particles):
    expected = first_steps(particles, NumpyBackend())
    assert expected[1] > [2]
    assert_alike(first_steps(particles, CupyBackend(device)), expected)


@pytest.mark.cuda_source
@pytest.mark.parametrize("sanitizer", ["address,undefined", "thread"])
def test_the_sanitizers_find_nothing(standin, sanitizer):
    standin.machine.sanitizer = sanitizer
    for layout in (ParticleLayout.of(139), ParticleLayout(32, 160, False)):
        assert_alike(first_steps(140, CupyBackend(Device(0), layout=layout)), first_steps(140, NumpyBackend()))


@pytest.mark.cuda_source
@pytest.mark.parametrize(
    "before",
    ["all[thread] = mine;", "exchange.first_pressure[thread] = p;", "of_warps[threadIdx.x / 32] = sums;"],
)
def test_a_missing_barrier_is_caught_by_the_thread_sanitizer(standin, monkeypatch, before):
    indent = "\n        " if before.startswith("all") else "\n    "
    change_source(monkeypatch, "particles.cu", f"{before}{indent}__syncthreads();", before)
    standin.machine.sanitizer = "thread"
    with pytest.raises(AssertionError, match="data race"):
        first_steps(140, CupyBackend(Device(0)))


@pytest.mark.parametrize("source", [*EXAMPLES, EVERY_OPERATION])
def test_the_examples_agree_with_numpy(device, source):
    assert assert_agrees(lagrangian(source, **{"grid.dx": 0.005, "time.save": 4}))["status"] == 1


def test_walls_agree_with_numpy(device):
    assert (assert_agrees(gpuagg.Study("corridor", {"time.end": 1, "solver.tolerance": 0.01}))["status"] == 1).all()


def test_a_diffusion_like_a_staircase_is_solved(device):
    result = gpuagg.run(lagrangian(STAIRCASE), backend="cupy")
    assert result["steps"] < 400
    assert float(result["peak"][0, -1]) == pytest.approx(500, rel=0.01)


@settings(max_examples=5, suppress_health_check=list(HealthCheck))
@given(random_models)
def test_random_models_agree_with_numpy(device, model):
    assert_agrees(lagrangian(model.study(end=0.05), 60))


@pytest.mark.filterwarnings("ignore::gpuagg.GpuaggWarning")
def test_members_with_their_own_steps_and_mass_at_the_edge(device):
    source = study("c * v - (1 - v)^2", domain=[0, 1], sweep={"grid": {"c": np.linspace(-5, 5, 9)}})
    assert set(assert_agrees(lagrangian(source, 20))["status"].data) == {1, 2}


@pytest.mark.cuda_source
def test_little_memory_and_short_launches_change_nothing(trusted, monkeypatch):
    source = lagrangian(thresholds(uc=[4, 6, 10], end=0.02), 20)
    whole = assert_agrees(source)
    trusted.machine.memory, trusted.machine.promised = 70_000, 10**9
    monkeypatch.setattr(CallLength, "next_steps", lambda _, left: np.minimum(left, 5))
    xr.testing.assert_identical(gpuagg.run(source, backend="cupy"), whole)
    assert trusted.refusals


def test_a_tolerance_gives_the_particles_of_numpy(device):
    source = thresholds(uc=[4, 20], a0=[0.01], dx=0.002, end=0.2, solver={"tolerance": 1e-2})
    assert (assert_agrees(source)["error_estimate"] <= 1e-2).all()


@pytest.mark.parametrize("solver", [{}, {"scheme": "lagrangian", "particles": 40}])
def test_integrals_are_computed_on_the_device(device, solver):
    output = {"integrals": {"entropy": "u * log(u)", "mixed": "a0 * x * v + time"}}
    assert assert_agrees(thresholds(uc=[6], solver=solver, output=output))["entropy"].notnull().all()
