"""The scheme in mass coordinates, against closed forms and the paper's scheme."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from scipy.special import erf

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning
from gpuagg.analysis.errors import distances
from gpuagg.marching.pacing import CallLength
from gpuagg.schemes.lagrangian import tables
from gpuagg.store.dataset import grid_of
from tests.support.commands import command
from tests.support.marching import lagrangian
from tests.support.paper import EXAMPLES
from tests.support.random_models import random_models
from tests.support.studies import EVERY_OPERATION, STAIRCASE, nodes, primitive, study, thresholds


def run(source, particles=100, backend="cpu", **changes):
    return gpuagg.run(lagrangian(source, particles, **changes), backend=backend)


def l1(first, second):
    return distances(first["u"].data[0, -1], grid_of(first), second["u"].data[0, -1], grid_of(second))[0]


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_papers_scheme_converges_to_it(name):
    changes = {"time.end": 0.25, "time.save": 2}
    ours = run(name, 3200, **changes, **{"grid.dx": 0.0005})
    errors = [l1(gpuagg.run(gpuagg.Study(name, changes | {"grid.dx": dx})), ours) for dx in (0.004, 0.001)]
    # The paper's scheme is of first order, but of order 1/2 at Example 5's jumps, which nothing steepens.
    assert errors[1] < (0.55 if name == "example5" else 0.4) * errors[0]
    assert l1(run(name, 800, **changes, **{"grid.dx": 0.0005}), ours) < errors[1]


@settings(max_examples=25)
@given(random_models)
def test_random_models_keep_mass_sign_and_centre_and_the_papers_scheme_approaches_them(model):
    model.dx = 0.002
    result = run(model.study(end=0.05), 600)
    u, (start, width, density) = result["u"].data[0], np.array(model.blocks).T
    centre = (start + width / 2) @ (width * density) / model.mass
    speed = (model.flux(model.mass) - model.flux(0.0)) / model.mass
    assert (u >= 0).all()
    np.testing.assert_allclose(result["mass"][0], model.mass, rtol=1e-12)
    # Cell averages hide where in its cell the mass is, which counts at each jump, and for a clump within a cell.
    resolved = result["peak"].data[0] * model.dx < 0.1 * model.mass
    hidden = np.where(resolved, model.dx**2 / 8 * result["total_variation"].data[0] / model.mass, model.dx / 2)
    assert (np.abs(result["centre"].data[0] - centre - speed * result["time"].data) <= hidden + 1e-12).all()

    def distance(dx):
        paper = gpuagg.run(gpuagg.Study(model.study(end=0.05), {"grid.dx": dx})).isel(member=0, time=-1)
        ours = np.interp(paper["x"] + dx / 2, nodes(result), primitive(result)[0, -1])
        return np.abs(paper["v"].to_numpy() - ours).sum() * dx / model.mass

    assert distance(0.002) < 0.6 * distance(0.016) + 1e-4


@pytest.mark.parametrize("drift", [0, 3])
def test_example_1_ends_as_its_steady_group_at_second_order(drift):
    def error(particles):
        result = run(study(f"{drift} * v - (1 - v)^2", dx=0.0005, end=1, save=2), particles)
        x = nodes(result) - 0.595 - drift
        exact = np.diff(np.clip(1 + 2**0.5 * np.tanh(10 * 2**0.5 * x), 0, 2))
        return np.abs(result["u"].data[0, -1] * 0.0005 - exact).sum()

    assert error(200) < min(error(50) / 10, 2e-4)


@pytest.mark.parametrize("m", [1.5, 2, 3])
def test_barenblatt_profiles(m):
    alpha = 1 / (m + 1)
    k = alpha * (m - 1) / (2 * m)
    initial = {"density": f"max(1 - {k} * x^2, 0)^(1 / ({m} - 1))", "support": [-(k**-0.5), k**-0.5]}
    result = run(study("0", f"u^{m}", initial=initial, dx=0.01, end=7), 400)
    exact = 8**-alpha * np.maximum(1 - k * (result["x"].data * 8**-alpha) ** 2, 0) ** (1 / (m - 1))
    assert np.abs(result["u"].data[0, -1] - exact).sum() < 1e-3 * exact.sum()


def test_the_heat_equation_with_its_thin_tails_at_second_order():
    def error(particles):
        result = run(study("0", "0.25 * u", initial={"blocks": [[-1, 1, 2]]}, dx=0.005, end=1), particles)
        x = result["x"].data
        return np.abs(result["u"].data[0, -1] - (erf(x + 1) - erf(x - 1))).sum() * 0.005 / 4

    assert error(1600) < min(error(400) / 10, 1e-4)


def test_a_gap_stays_empty_and_a_free_block_moves_exactly():
    result = run(study("c * v", initial={"blocks": [[0, 0.1, 3], [0.5, 0.6, 7]]}, parameters={"c": 2}, end=1), 20)
    x = result["x"].data - 2
    np.testing.assert_allclose(result["u"][0, -1], 3 * ((x > 0) & (x < 0.1)) + 7 * ((x > 0.5) & (x < 0.6)), atol=1e-9)


@pytest.mark.parametrize("initial", [None, {"density": "9 * max(cos(9 * x), 0)^2", "support": [-0.5, 1]}])
def test_dx_sets_only_the_stored_resolution(initial):
    coarse, fine = (run(study(initial=initial, dx=dx, domain=[-1, 2])) for dx in (0.1, 0.001))
    np.testing.assert_allclose(coarse["u"], fine["u"].coarsen(x=100).mean(), atol=1e-8)


def test_points_from_a_file_with_a_gap_and_a_jump(tmp_path):
    (tmp_path / "u.csv").write_text("x,u\n0,0\n0.2,9\n0.3,0\n0.6,0\n0.6,8\n0.7,8")
    source = study(initial={"file": tmp_path / "u.csv"}, dx=0.001)
    source |= {"model": {"flux": "-(1 - v)^2", "diffusion": "a * max(u - 10, 0)"}, "sweep": {"grid": {"a": [0.1, 0.2]}}}
    assert l1(gpuagg.run(source), run(source, 400)) < 0.05


# Only the mass at which Φ is above its chord by more than A can ever rise: 1 - (1 - v)^2 > 0.1.
@pytest.mark.parametrize(("diffusion", "core"), [("0", 2), ("0.1 * tanh(u)", 2 * 0.9**0.5)])
def test_under_a_bounded_diffusion_the_mass_collapses_at_its_centre_with_a_warning(diffusion, core):
    with pytest.warns(GpuaggWarning, match="may collapse"):
        result = run(study(diffusion=diffusion, end=1), 400).isel(member=0, time=-1)
    assert result["status"] == 1
    assert float(result["u"].sel(x=0.595, method="nearest")) * 0.01 == pytest.approx(core, rel=0.01)


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
def test_a_diffusion_like_a_staircase_is_solved_in_few_steps(backend):
    result = run(STAIRCASE, 100, backend)
    assert result["steps"] < 400
    # At the peak, A is the height of Φ above its chord.
    assert float(result["peak"][0, -1]) == pytest.approx(500, rel=0.01)


def test_a_long_rest_takes_few_steps():
    result = run(study(end=1e6, save=2, domain=[0, 1]), 200)
    assert result["steps"] < 200
    assert result["peak"][0, -1] == pytest.approx(20, abs=0.05)


@pytest.mark.parametrize("source", [*EXAMPLES, EVERY_OPERATION])
def test_the_backends_agree(source):
    numpy, cpu = (run(source, 100, backend, **{"grid.dx": 0.005, "time.save": 4}) for backend in ("numpy", "cpu"))
    assert numpy["steps"] == cpu["steps"]
    np.testing.assert_allclose(cpu["u"], numpy["u"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
def test_the_bits_depend_on_neither_the_batch_nor_the_calls(backend, monkeypatch):
    source = lagrangian(thresholds(uc=[4, 6, 10, 14, 20], domain=[-1, 2]), 40)
    together = gpuagg.run(source, backend=backend, workers=1)
    monkeypatch.setattr(CallLength, "next_steps", lambda _, left: np.minimum(left, 3))
    xr.testing.assert_identical(gpuagg.run(source, backend=backend, workers=10), together)


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
def test_a_member_that_leaves_the_window_or_gets_stuck_fails_alone(backend, monkeypatch):
    with pytest.warns(GpuaggWarning, match="left edge"):
        result = run(study("c * v - (1 - v)^2", domain=[0, 1], sweep={"grid": {"c": [-9, 0, 9]}}), 40, backend)
    assert result["status"].data.tolist() == [2, 1, 2]
    assert result["u"][:, -1].isnull().all("x").data.tolist() == [True, False, True]

    monkeypatch.setattr(tables, "_MOST_ITERATIONS_A_PARTICLE", -6)
    with pytest.warns(GpuaggWarning, match="solve got stuck"):
        result = run(study("k * v * (2 - v)", sweep={"grid": {"k": [0, 9]}}), 40, backend)
    assert result["status"].data.tolist() == [1, 10]
    assert result["u"][1, -1].isnull().all()


def test_a_sliver_of_mass_in_the_edge_cell_is_not_done():
    # The block ends 5e-8 inside the edge cell, which then holds that share of the mass.
    source = study(
        "c * v", initial={"blocks": [[0, 1, 1]]}, parameters={"c": 0.5 + 5e-8}, dx=0.1, end=1, domain=[-1, 1.6]
    )
    with pytest.warns(GpuaggWarning, match="right edge"):
        assert run(source, 20)["status"] == 2


def test_the_commands_work_with_it(tmp_path):
    store, study = (
        tmp_path / "out.zarr",
        ["threshold", "--set=solver.scheme=lagrangian", "--set=solver.particles=40", "--set=time.save=3"],
    )
    assert "about" in command("run", *study, "--dry-run").stdout
    assert command("run", *study, "-o", store, "--workers=4").exit_code == 0
    whole = gpuagg.open(store).load()
    (store / "u/c.1.0.0").unlink()
    assert command("run", *study, "-o", store, "--workers=1").exit_code == 0
    xr.testing.assert_identical(gpuagg.open(store), whole)
    assert "40 particles" in command("info", store).stdout
    assert command("plot", store, "-o", tmp_path / "a.png", "--kind=profiles").exit_code == 0


def test_converge_refines_the_particles_with_the_grid():
    errors = gpuagg.converge(lagrangian("example3", 400), [0.008, 0.001], 0.0002, [0.25])["error_v"].data.ravel()
    assert errors[1] < errors[0] / 5


def test_settings_of_the_other_scheme_are_pointed_out_and_bad_ones_refused():
    with pytest.warns(GpuaggWarning, match=r"time\.mu has no effect"):
        lagrangian(study(mu=0.1))
    with pytest.warns(GpuaggWarning, match=r"solver\.particles has no effect"):
        gpuagg.Study(study(solver={"particles": 100}))
    for particles in (9, 10**6, 50.5):
        with pytest.raises(GpuaggError, match=r"solver\.particles"):
            lagrangian(study(), particles)
