"""solver.tolerance: members are refined until they are within it, or say that they are not."""

import csv
import json
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning
from gpuagg.schemes import ladder
from gpuagg.schemes.lagrangian import tables
from scripts.benchmarks.closed_forms import CLOSED_FORMS
from scripts.benchmarks.random_models import random_families
from tests.support.commands import command
from tests.support.marching import lagrangian
from tests.support.stores import contents, small_batches
from tests.support.studies import study, thresholds


def within(source, tolerance=1e-2):
    return source | {"solver": {"tolerance": tolerance}}


SWEEP = within(thresholds(uc=[4, 10, 20], a0=[0.01, 0.1], dx=0.002, domain=[-1, 2], end=0.3))


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
@pytest.mark.parametrize("name", [name for name in CLOSED_FORMS if "0.02" not in name])
def test_closed_forms_are_met(name, tolerance):
    result = gpuagg.run(within(CLOSED_FORMS[name].study, tolerance))
    assert result["status"] == 1
    assert CLOSED_FORMS[name].error(result) <= max(result["error_estimate"].item(), 1e-8) <= tolerance


@pytest.mark.parametrize("family", random_families(16, seed=5), ids=["blocks", "bumps"])
def test_random_models_are_within_it_and_get_particles_of_their_own(family):
    result = gpuagg.run(family.with_solver({"tolerance": 1e-2}))
    fine = gpuagg.run(family.with_solver({"scheme": "lagrangian", "particles": 1200}))["u"]
    assert (abs(result["u"] - fine).sum("x") <= 1e-2 * fine.sum("x")).all()
    assert len(np.unique(result["particles_used"])) > 1
    assert result["particles_used"].max() < 600


def test_a_member_is_that_of_a_run_with_the_particles_used():
    result = gpuagg.run(SWEEP).isel(member=[1])
    fixed = gpuagg.run(lagrangian(SWEEP, result["particles_used"].item())).isel(member=[1])
    xr.testing.assert_equal(result[list(fixed)], fixed)


def test_what_both_runs_would_lose_of_the_data_is_not_overlooked():
    blocks = [[i / 100, (i + 0.5) / 100, 1] for i in range(100)]
    result = gpuagg.run(within(study("0", initial={"blocks": blocks}, dx=0.001), 0.05))
    assert np.abs(result["u"][0, -1] - result["u"][0, 0]).sum() * 0.001 / 0.5 <= 0.05


def test_an_onset_of_dispersal_within_a_long_step_is_not_overlooked():
    # The middle block reaches the threshold just before the second saved time, after a free flight.
    blocks = [[0.05, 0.17, 3], [0.21, 0.35, 9.3], [0.55, 0.66, 6]]
    source = study("0.38 * v * (C0 - v)", "0.023 * max(u - 10, 0)", initial={"blocks": blocks}, dx=0.002, save=6)
    fine = gpuagg.run(lagrangian(source, 3000))["u"]
    for tolerance in (1e-3, 1e-4):
        assert (abs(gpuagg.run(within(source, tolerance))["u"] - fine).sum("x") <= tolerance * fine.sum("x")).all()


def test_the_backends_agree_and_the_bits_depend_on_neither_the_batch_nor_the_memory(monkeypatch):
    together, numpy = (gpuagg.run(SWEEP, backend=backend, workers=1) for backend in ("cpu", "numpy"))
    assert len(np.unique(together["particles_used"])) > 1
    xr.testing.assert_equal(numpy[["particles_used", "steps"]], together[["particles_used", "steps"]])
    np.testing.assert_allclose(numpy["u"], together["u"], rtol=0, atol=1e-9)
    monkeypatch.setattr("gpuagg.backends.host_densities.VALUES_IN_MEMORY", 0)
    monkeypatch.setattr("gpuagg.backends.cpu.CpuBackend.room_for_densities", lambda _: 0)
    xr.testing.assert_identical(gpuagg.run(SWEEP, backend="cpu", workers=6), together)


def test_a_store_resumes_to_the_same_bytes_and_the_commands_show_the_accuracy(tmp_path, monkeypatch):
    small_batches(monkeypatch)
    store = tmp_path / "out.zarr"
    xr.testing.assert_identical(gpuagg.run(SWEEP, store, workers=2), gpuagg.run(SWEEP))
    whole = contents(store)
    for name in ("status/c.0", "error_estimate/c.2"):
        (store / name).unlink()
    with pytest.warns(GpuaggWarning, match="error_estimate/c.2 is missing"):
        result = gpuagg.run(SWEEP, store, workers=1)
    assert contents(store) == whole
    with pytest.raises(GpuaggError, match=r"solver\.tolerance: the store has 0\.01"):
        gpuagg.run(within(SWEEP, 0.02), store)

    assert "tolerance 0.01" in command("info", store).stdout
    assert command("export", store, "-o", tmp_path / "a.csv").exit_code == 0
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    for name in ("error_estimate", "particles_used"):
        assert [float(row[name]) for row in rows] == result[name].to_numpy().tolist()
    assert (
        command("plot", store, "-o", tmp_path / "a.png", "--kind=phase", "--diagnostic=error_estimate").exit_code == 0
    )
    assert "error_estimate" not in gpuagg.run(thresholds(), store, overwrite=True)
    assert not (store / "error_estimate").exists()


def test_a_collapse_is_inaccurate_and_keeps_its_result_but_a_bounded_diffusion_that_holds_is_done(tmp_path):
    source = within(study(diffusion="top * tanh(u / 20)", end=1, sweep={"grid": {"top": [0, 0.1, 3]}}))
    with pytest.warns(GpuaggWarning) as warned:
        result = gpuagg.run(source, tmp_path / "out.zarr")
    assert "collapses into a point, since A is bounded" in str(warned[-1].message)
    assert result["status"].data.tolist() == [11, 11, 1]
    assert (result["error_estimate"] > 1e-2).to_numpy().tolist() == [True, True, False]
    np.testing.assert_allclose(result["mass"], 2)
    facts = json.loads(command("info", tmp_path / "out.zarr", "--json").stdout)
    assert facts["failures"] == {"inaccurate": {"members": 2, "first": 0}}


def test_a_member_that_would_take_too_long_keeps_its_best_result(monkeypatch):
    monkeypatch.setattr(ladder, "_MOST_WORK", 1e6)
    form = CLOSED_FORMS["heat, D = 0.01"]
    with pytest.warns(GpuaggWarning, match="against a tolerance of 1e-05; more would take too long"):
        result = gpuagg.run(within(form.study, 1e-5))
    assert result["status"] == 11
    assert 1e-5 < form.error(result) < result["error_estimate"] < 1e-2


def test_a_member_whose_finer_run_gets_stuck_keeps_the_one_before(monkeypatch):
    monkeypatch.setattr(ladder, "most_iterations", lambda count: -1e9 if count > 300 else 1e9)
    form = CLOSED_FORMS["heat, D = 0.01"]
    with pytest.warns(GpuaggWarning, match="got stuck"):
        result = gpuagg.run(within(form.study, 1e-4))
    assert (result["status"], result["particles_used"]) == (11, 238)
    assert form.error(result) < result["error_estimate"]

    monkeypatch.setattr(tables, "_MOST_ITERATIONS_A_PARTICLE", -1e9)
    with pytest.warns(GpuaggWarning, match="got stuck"):
        assert gpuagg.run(within(form.study))["status"] == 10


def test_members_that_leave_the_window_or_are_refused_fail_alone():
    sweep = {"grid": {"c": [0, 3], "a": [0.1, -1]}}
    source = study("c * v - (1 - v)^2", "a * max(u - 1, 0)", domain=[-0.5, 1.5], end=0.4, save=9, sweep=sweep)
    with pytest.warns(GpuaggWarning, match="3 of 4 members failed"):
        result = gpuagg.run(within(source))
    assert result["status"].data.tolist() == [1, 5, 2, 5]
    assert result["error_estimate"].isnull().data.tolist() == [False, True, True, True]
    assert result["mass"][2, [1, -1]].isnull().data.tolist() == [False, True]


@pytest.mark.parametrize(
    ("solver", "cause"),
    [
        *(({"tolerance": value}, r"solver\.tolerance: must be from 1e-06 to 0\.1") for value in (0, -1, 1e-7, 0.5)),
        *(({"tolerance": value}, "must be a finite number") for value in ("fine", True, np.nan)),
        ({"tolerance": 1e-3, "particles": 100}, "tolerance or particles, not both"),
        ({"tolerance": 1e-3, "scheme": "eo"}, 'a tolerance needs scheme = "lagrangian"'),
    ],
)
def test_bad_settings_are_refused_with_the_cause(solver, cause):
    with pytest.raises(GpuaggError, match=cause):
        gpuagg.Study(study(solver=solver))


@pytest.mark.parametrize("name", ["error_estimate", "particles_used"])
def test_the_new_names_stay_free_for_parameters_without_a_tolerance(name, tmp_path):
    source = study(f"{name} * v * (2 - v)", sweep={"grid": {name: [1, 2]}})
    assert gpuagg.run(source, tmp_path / "out.zarr")[name].data.tolist() == [1, 2]
    with pytest.raises(GpuaggError, match=f"cannot be named '{name}'"):
        gpuagg.Study(within(source))


def test_converge_and_a_dry_run_take_a_study_with_a_tolerance():
    errors = gpuagg.converge(within(study()), [0.02, 0.005], 0.001)["error_v"].data.ravel()
    assert errors[1] < errors[0] / 2
    assert "estimated time" in command("run", "example1", "--set=solver.tolerance=0.01", "--dry-run").stdout


def test_the_bundled_phases_have_the_groups_of_the_convex_hull(tmp_path):
    store = tmp_path / "out.zarr"
    assert command("run", "phases", "-o", store, "--backend=cpu").exit_code == 0
    result = gpuagg.open(store)
    # Φ is 0, 2k - s, 2k + s and 0 at its kinks, and arches over the lines between them.
    k, skew = result["k"].data, np.abs(result["s"].data)
    expected = np.where(2 * k > skew, 1, np.where(2 * k < -3 * skew, 3, 2))
    assert np.bincount(expected).tolist() == [0, 104, 96, 56]
    np.testing.assert_array_equal(result["groups"][:, -1], expected)
    assert command("plot", store, "-o", tmp_path / "a.png", "--kind=phase", "--diagnostic=groups").exit_code == 0


def test_diagnostics_alone_need_no_temporary_file_and_little_memory_at_1000_saved_times(monkeypatch):
    monkeypatch.setattr("gpuagg.backends.host_densities.VALUES_IN_MEMORY", 2**20)
    monkeypatch.setattr("gpuagg.backends.cpu.VALUES_IN_MEMORY", 2**20)
    monkeypatch.delattr("gpuagg.backends.host_densities.tempfile")
    changes = {"solver.tolerance": 0.05, "time.save": 1000, "output.variables": ["peak"], "grid.dx": 0.004}
    study = gpuagg.Study("threshold", changes | {"sweep.grid": {"uc": {"linspace": [6, 14, 48]}, "a0": [0.1]}})
    gpuagg.run(study, workers=1)
    tracemalloc.start()
    result = gpuagg.run(study, workers=1)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result["error_estimate"] < 0.05).all()
    assert peak_bytes < 8 * 48 * 1000 * result.sizes["x"] / 3


def test_a_member_whose_finer_run_fails_keeps_the_u_of_its_best_one(monkeypatch):
    source = SWEEP | {"sweep": {}, "parameters": {"uc": 10, "a0": 0.1}}
    # A run may take 100 more iterations for each saved time, so this leaves a fine one 30 in all.
    few = 30 - 100 * gpuagg.run(source).sizes["time"]
    monkeypatch.setattr("gpuagg.schemes.ladder.most_iterations", lambda count: np.inf if count < 400 else few)
    with pytest.warns(GpuaggWarning, match="got stuck"):
        result = gpuagg.run(source | {"solver": {"tolerance": 1e-4}})
    same = gpuagg.run(source | {"solver": {"scheme": "lagrangian", "particles": result["particles_used"].item()}})
    np.testing.assert_allclose(result["u"], same["u"].sel(x=result["x"]), atol=1e-9)
