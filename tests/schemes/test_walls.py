"""Between walls. The closed forms are the steady states, which have a constant F, and the cosine series of heat."""

import numpy as np
import pytest
from hypothesis import given, settings

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning
from tests.support.marching import assert_alike, march
from tests.support.random_models import random_models
from tests.support.studies import nodes, study, walled

pytestmark = pytest.mark.usefixtures("without_spot_check")

PARTICLES = {"scheme": "lagrangian", "particles": 100}
FILLED = {"blocks": [[0, 1, 1]]}


def error(result, exact_v):
    """At the last time, over the mass."""
    v = exact_v(nodes(result))
    return np.abs(result["u"].to_numpy()[0, -1] * np.diff(nodes(result)) - np.diff(v)).sum() / v[-1]


@pytest.mark.parametrize("speed", [0.5, -0.5])
@pytest.mark.parametrize(
    ("solver", "most"), [({}, 0.02), ({"precision": "float32"}, 0.02), (PARTICLES, 3e-4), ({"tolerance": 1e-4}, 1e-4)]
)
def test_drift_against_a_wall_ends_in_an_exponential_at_rest(solver, most, speed):
    result = gpuagg.run(walled(f"{speed} * v", "0.1 * u", initial=FILLED, end=20, save=11, solver=solver))
    assert error(result, lambda x: np.expm1(10 * speed * x) / np.expm1(10 * speed)) < most
    last = result.isel(member=0, time=-1)
    np.testing.assert_allclose(result["mass"], 1, rtol=1e-12)
    assert float(last["total_variation"]) == pytest.approx(abs(float(last["u"][-1] - last["u"][0])))
    assert abs(last["group_speed"][0]) < 1e-3
    assert result["group_speed"][0, 0, 0] == pytest.approx(speed, rel=0.011)
    assert 0 < last["settling_time"] <= 6


@pytest.mark.parametrize(
    ("solver", "most"), [({}, 3e-5), (PARTICLES | {"particles": 400}, 1e-4), ({"tolerance": 1e-4}, 1e-4)]
)
def test_heat_follows_its_cosine_series(solver, most):
    result = gpuagg.run(walled("0", "0.1 * u", initial={"blocks": [[0, 0.5, 1]]}, end=0.5, solver=solver))
    k = np.pi * np.arange(1, 40)[:, None]
    assert (
        error(result, lambda x: x / 2 + (2 * np.sin(k / 2) * np.sin(k * x) * np.exp(-0.05 * k**2) / k**2).sum(0)) < most
    )


@pytest.mark.parametrize("solver", [{}, PARTICLES])
def test_until_mass_reaches_a_wall_the_solution_is_that_of_the_whole_line(solver):
    inside, free = (gpuagg.run(make(domain=[-0.5, 1.5], solver=solver)) for make in (walled, study))
    for name in ("u", "total_variation", "group_speed"):
        np.testing.assert_allclose(inside[name], free[name], atol=1e-6)


def test_mass_that_flees_to_both_walls_parts_where_the_flux_is_least():
    source = walled("abs(v - 0.4)", "0.1 * max(u - 4, 0)", initial=FILLED, end=3, save=11, solver=PARTICLES)
    last = gpuagg.run(source).isel(member=0, time=-1)
    np.testing.assert_allclose(last["group_mass"][:3], [0.4, 0.6, np.nan], rtol=1e-9)
    assert (last["u"].sel(x=slice(0.1, 0.85)) == 0).all()
    assert last["settling_time"] < 1.5


@pytest.mark.parametrize("solver", [{}, {"precision": "float32"}, {"tolerance": 1e-3}])
@pytest.mark.parametrize("flux", ["c * v", "c * v + 1.5 * v * (1 - v)"])
def test_a_group_rests_against_a_wall_however_thin_its_layer_is(flux, solver):
    sweep = {"grid": {"c": [-1, 1], "D": [1e-4, 2e-3, 5e-3, 0.02]}}
    source = walled(flux, "D * u", initial={"blocks": [[0.1, 0.3, 5]]}, end=10, save=6, solver=solver, sweep=sweep)
    result = gpuagg.run(source)
    assert (abs(result["group_speed"][:, 2:, 0]) < 1e-5).all()
    assert (result["settling_time"] == 2).all()


@pytest.mark.parametrize(("pull", "diffusion"), [(0.05, "0.02 * u"), (0, "0.1 * max(u - 2, 0)")])
def test_two_groups_rest_against_each_other_across_a_thin_layer(pull, diffusion):
    flux, block = f"abs(sin(pi * v)) + {pull} * v * (2 - v)", {"blocks": [[0, 0.2, 10]]}
    result = gpuagg.run(study(flux, diffusion, initial=block, dx=0.002, end=30, save=4, solver={"tolerance": 1e-2}))
    assert result["groups"][0, -1] == 2
    assert (abs(result["group_speed"][0, -1, :2]) < 1e-6).all()
    assert result["settling_time"] == 10


def test_a_group_on_its_way_to_a_wall_has_not_settled_however_slow_it_is():
    source = walled("v * (C0 - v) + c * v", end=2, save=21, solver=PARTICLES, sweep={"grid": {"c": [0, 1e-5, 0.1]}})
    assert np.isnan(gpuagg.run(source)["settling_time"]).to_numpy().tolist() == [False, True, True]


@pytest.mark.parametrize("cells", [3, 8, 33, 130])
def test_the_cpu_backend_agrees_with_numpy(cells):
    blocks = {"blocks": [[0, 0.4, 2], [0.7, 1, 3]]}
    source = walled("c * v + sin(5 * v)", "0.02 * max(u - 1, 0)", initial=blocks, dx=1 / cells, end=0.3)
    source["sweep"] = {"grid": {"c": [-6, 0, 6]}}
    assert_alike(march(source, cells, "cpu"), march(source, cells))
    ours, expected = (gpuagg.run(source | {"solver": PARTICLES}, backend=name) for name in ("cpu", "numpy"))
    np.testing.assert_allclose(ours["u"], expected["u"], atol=1e-7)


@settings(max_examples=8)
@given(random_models)
def test_the_two_schemes_agree_on_random_models_in_an_arena_that_just_holds_them(model):
    source = model.study(end=0.1)
    ends = np.array([block[:2] for block in source["initial"]["blocks"]], float)
    domain = [np.floor(ends.min() * 100) / 100, np.ceil(ends.max() * 100) / 100]
    source["grid"] = {"dx": 0.001, "domain": domain, "boundary": "walls"}
    paper, ours = (gpuagg.run(source | {"solver": solver}) for solver in ({}, PARTICLES))
    mass = float(paper["mass"][0, 0])
    np.testing.assert_allclose([paper["mass"], ours["mass"]], mass, rtol=1e-10)
    assert np.abs(paper["v"] - ours["v"]).mean() < 0.01 * mass


def test_mass_outside_the_walls_is_refused_and_fails_only_its_member():
    source = walled(initial={"blocks": [[0.5, "b", 1]]}, parameters={"b": 1.5})
    with pytest.raises(GpuaggError, match="50% of the initial mass lies outside the walls at x = 0 and 1"):
        gpuagg.run(source)
    with pytest.warns(GpuaggWarning, match="1 of 2 members failed"):
        assert gpuagg.run(source | {"sweep": {"grid": {"b": [1, 1.001]}}})["status"].data.tolist() == [1, 6]


def test_a_filled_domain_without_walls_is_refused_before_anything_is_written(tmp_path):
    with pytest.raises(GpuaggError, match=r'starts on or beyond the left edge.*grid\.boundary = "walls"'):
        gpuagg.run(study(initial=FILLED, domain=[0, 1]), tmp_path / "out.zarr")
    assert not (tmp_path / "out.zarr").exists()


@pytest.mark.parametrize(
    ("flux", "diffusion", "peak"),
    [("0.5 * v", "0.1 * u", 5 / -np.expm1(-5)), ("0", "u", 1), ("v * (1 - v) + v", "0.1 * max(u - 2, 0)", 12)],
)
def test_the_profiles_have_the_steady_state_between_the_walls(flux, diffusion, peak):
    from matplotlib.figure import Figure

    result = gpuagg.run(walled(flux, diffusion, initial=FILLED, end=5, solver=PARTICLES))
    axes = gpuagg.draw(result, "profiles", Figure().add_subplot())
    x, u = axes.lines[-1].get_data()
    assert axes.get_xlim() == (0, 1)
    assert (x[-1], u[-1]) == pytest.approx((1, peak), rel=2e-3)


def test_converge_chooses_grids_with_nodes_on_the_walls():
    errors = gpuagg.converge(walled("0.5 * v", "0.1 * u", initial=FILLED))
    assert errors["dx"].data.tolist() == pytest.approx([1 / 6, 1 / 12, 1 / 25, 1 / 50])
    assert errors["rate_v"][-1].item() == pytest.approx(1, abs=0.3)
