"""A run without a tolerance estimates its error, and warns if that is large."""

import logging
import re

import numpy as np
import pytest

import gpuagg
from gpuagg import GpuaggWarning
from scripts.benchmarks.closed_forms import CLOSED_FORMS
from scripts.benchmarks.spot_check import random_sweep, with_estimate
from tests.support.commands import command
from tests.support.marching import lagrangian
from tests.support.stores import small_batches
from tests.support.studies import study, thresholds

pytestmark = pytest.mark.filterwarnings("error::gpuagg.GpuaggWarning")


def drifting(speeds, **changes):
    return study("v * (C0 - v) + c * v", dx=0.002, end=0.15, save=4, sweep={"grid": {"c": speeds}}, **changes)


@pytest.fixture
def estimate(caplog):
    def of(*arguments, **options):
        with caplog.at_level(logging.INFO, "gpuagg"):
            result = gpuagg.run(*arguments, **options)
        return result, float(re.search(r"estimated error is ([\d.]+)%", caplog.messages[-1])[1]) / 100

    return of


@pytest.mark.parametrize("name", ["fan", "split", "travelling group", "heat, D = 0.2, drifting"])
@pytest.mark.filterwarnings("ignore:the grid is too coarse")
def test_the_estimate_is_near_the_true_error(name, estimate):
    result, error = estimate(CLOSED_FORMS[name].study)
    # The few particles that check a quick run are themselves off by up to 1% of the mass.
    assert error == pytest.approx(CLOSED_FORMS[name].error(result), abs=0.01)


@pytest.mark.parametrize("particles", [12, 64, 400])
@pytest.mark.filterwarnings("ignore:the particles are too few")
def test_so_it_is_in_mass_coordinates(particles, estimate):
    form = CLOSED_FORMS["heat, D = 0.01"]
    result, error = estimate(lagrangian(form.study, particles))
    assert 0.5 < error / form.error(result) < 2.5


def test_a_fast_drift_warns_wherever_it_is_in_the_sweep():
    with pytest.warns(GpuaggWarning, match=r"member 2 \(c = -50\).*solver\.tolerance, or use a finer grid\.dx"):
        gpuagg.run(drifting([0, 0.1, -50, 0.2]))


def test_one_narrow_group_among_many_members_warns():
    a0 = np.insert(np.linspace(0.1, 0.11, 99), 37, 0.003)
    with pytest.warns(GpuaggWarning, match=r"member 37 \(uc = 10, a0 = 0\.003\)"):
        gpuagg.run(thresholds(uc=[10], a0=a0, dx=0.004, end=0.5))


def test_the_worst_member_that_is_done_is_checked():
    with pytest.warns(GpuaggWarning) as warned:
        gpuagg.run(drifting([0, 20, 50], domain=[-1, 5]))
    assert "member 1 (c = 20) has an estimated error" in str(warned[-1].message)


def test_a_resumed_run_warns_of_a_member_that_was_solved_before(tmp_path, monkeypatch):
    small_batches(monkeypatch)
    for _ in range(2):
        with pytest.warns(GpuaggWarning, match=r"member 0 \(c = 20\)"):
            gpuagg.run(drifting([20, 0, 0.1, 0.2]), tmp_path / "out.zarr", workers=2)
        (tmp_path / "out.zarr/status/c.1").unlink()


def test_too_few_particles_warn():
    with pytest.warns(GpuaggWarning, match=r"particles are too few.*more solver\.particles"):
        gpuagg.run(lagrangian("example6", 12))


@pytest.mark.parametrize(
    "arguments", [["example1"], ["threshold", "--set=sweep.grid={uc=[6, 14], a0=[0.02, 0.2]}"]], ids=lambda a: a[0]
)
def test_the_bundled_files_report_their_error_and_what_lowers_it(arguments, tmp_path):
    outcome = command("run", *arguments, "-o", tmp_path / "out.zarr")
    assert 3 < float(re.search(r"The estimated error is ([\d.]+)% of the mass", outcome.stderr)[1]) < 15
    assert "To lower it, set solver.tolerance, or use a finer grid.dx." in outcome.stderr
    assert "warning" not in outcome.stderr


def test_a_small_error_needs_no_advice(caplog):
    with caplog.at_level(logging.INFO, "gpuagg"):
        gpuagg.run(CLOSED_FORMS["heat, D = 0.01"].study)
    assert re.fullmatch(r"The estimated error is [\d.]+% of the mass\.", caplog.messages[-1])


@pytest.mark.parametrize("variables", [["u"], ["groups"]])
@pytest.mark.parametrize("copies", [1, 6])
def test_a_repelling_member_is_not_taken_for_the_narrowest(estimate, copies, variables, tmp_path):
    sweep = {"grid": {"k": [-1, 1], "D": [0.005, *np.linspace(0.05, 0.06, copies * 2 - 1)]}}
    source = study("k * v * (C0 - v)", "D * u", dx=0.005, end=0.5, sweep=sweep, output={"variables": variables})
    # By Cole-Hopf, the member with k = 1 and D = 0.005 is off by 29.5%. The second run finds all members done.
    for _ in range(2):
        with pytest.warns(GpuaggWarning, match=r"\(k = 1, D = 0.005\)"):
            assert estimate(source, tmp_path / "out.zarr")[1] == pytest.approx(0.295, abs=0.015)


@pytest.mark.parametrize("seed", [25, 35, 55, 61, 93, 96])
def test_the_estimate_is_near_the_worst_error_of_a_random_sweep(seed):
    sweep = random_sweep(seed)
    result, error = with_estimate(sweep.study)
    assert error >= 2 / 3 * sweep.errors(result).max()


def test_the_command_warns_and_still_succeeds(tmp_path):
    outcome = command("run", "example1", "--set=grid.dx=0.05", "-o", tmp_path / "out.zarr")
    assert outcome.exit_code == 0
    assert "warning: the grid is too coarse" in outcome.stderr


def test_a_run_that_saves_only_its_start_has_nothing_to_check():
    assert gpuagg.run(study(dx=0.1, save=[0]))["status"] == 1
