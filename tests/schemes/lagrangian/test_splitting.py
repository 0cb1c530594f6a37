"""Groups rest or part for ever, at the speeds of the convex hull under Φ."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

import gpuagg
from gpuagg import GpuaggWarning
from gpuagg.model.hull import convex_hull
from gpuagg.model.shape import breakpoints
from tests.support.marching import lagrangian
from tests.support.random_models import FLUX, random_models
from tests.support.studies import curves, primitive, study

# With few particles the groups are rough, but that is not what is tested here.
pytestmark = pytest.mark.filterwarnings("ignore:the particles are too few")

TWO_GROUPS = {"kinked": "abs(sin(pi * v))", "smooth": "-0.5 * (cos(2 * pi * v) + 1)", "flat": "sin(pi * v)^4"}


@pytest.mark.parametrize("particles", [10, 11, 37, 200])
@pytest.mark.parametrize("flux", TWO_GROUPS)
def test_groups_rest_for_ever(flux, particles):
    source = study(TWO_GROUPS[flux], dx=0.002, domain=[0, 1], end=1e7, save=[1e5, 1e7])
    result = gpuagg.run(lagrangian(source, particles)).isel(member=0)
    assert (result["groups"] == 2).all()
    np.testing.assert_allclose(result["group_mass"][:, :2], 1, atol=0.02 if flux == "flat" else 1e-9)
    # Each half of the mass keeps its centre: 0.5 at 0.15 and 0.5 at 0.63125; 0.3 at 0.68125 and 0.7 at 0.85.
    np.testing.assert_allclose(result["group_place"][:, :2], [[0.390625, 0.799375]] * 2, atol=0.01)
    # A speed of 1e-12 is round-off. Under a flat Φ, the last of the mass is still on its way to the groups.
    np.testing.assert_allclose(*result["group_place"], atol=1e-3 if flux == "flat" else 1e-5)


def test_resting_groups_have_their_exact_width():
    source = study(TWO_GROUPS["kinked"], dx=0.001, end=100, save=[2, 10, 100])
    # A group has u = 10 + 10 sin(pi v), so it is 1 / (5 pi) wide, and the outer 0.1% of the mass take 0.0002.
    width = 0.799375 - 0.390625 + 1 / (5 * np.pi) - 2 * 0.0002
    np.testing.assert_allclose(gpuagg.run(lagrangian(source, 800))["width"], width, atol=0.001)


@pytest.mark.parametrize("speed", [0, 1e-5])
@pytest.mark.parametrize("arches", ["abs(v - p) * v * (2 - v)", "5 * (v - p)^2 * v * (2 - v)"])
def test_they_part_at_a_swept_level_also_right_beside_a_gap(arches, speed):
    levels = np.array([0.37, 0.5 - 1e-5, 0.5 - 1e-9, 0.5, 0.5 + 1e-12, 0.9, 1.3, 1.3 + 3e-7, 1.61])
    flux = f"{arches} + {speed} * abs(v - p)"
    source = study(flux, dx=0.002, domain=[-1.5, 2.5], end=1e5, save=[5e4, 1e5], sweep={"grid": {"p": levels}})
    result = gpuagg.run(lagrangian(source, 60))
    assert (result["groups"] == 2).all()
    np.testing.assert_allclose(result["group_mass"][:, -1, 0], levels, atol=1e-6)
    moved = result["group_place"].diff("time")[:, 0, :2]
    np.testing.assert_allclose(moved, [[-5e4 * speed, 5e4 * speed]] * len(levels), atol=3e-4)


def test_a_group_rests_beside_mass_that_spreads_for_ever():
    changes = {"grid.dx": 0.05, "time.end": 200, "time.save": [20, 200]}
    result = gpuagg.run(lagrangian("example5", 40, **changes))
    near = result["u"].sel(x=slice(0, 0.4)).data[0]
    np.testing.assert_allclose(near[0], near[1], atol=1e-3)
    assert near[1].sum() * 0.05 == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("lift", [1e-6, 1e-4])
def test_groups_whose_flux_nearly_touches_its_hull_approach_at_the_speed_of_their_chords(lift):
    flux = f"{TWO_GROUPS['smooth']} + {lift} * v * (2 - v)"
    result = gpuagg.run(lagrangian(study(flux, dx=0.002, end=0.1 / lift, save=[0.05 / lift, 0.1 / lift]), 50))
    np.testing.assert_allclose(result["group_place"][0, :, :2].diff("time"), [[0.05, -0.05]], atol=5e-4)


def test_a_convex_kink_opens_a_gap_though_it_is_not_on_the_hull():
    source = study("abs(v - 1) + 3 * v * (2 - v)", initial={"blocks": [[0, 1, 2]]}, dx=0.001, end=0.02, save=2)
    result = gpuagg.run(lagrangian(source, 20))
    assert (result["u"].sel(x=slice(0.48, 0.52))[0, -1] < 1e-9).all()
    assert primitive(result)[0, -1, result["x"].searchsorted(0.5)] == pytest.approx(1)


def test_too_few_particles_for_the_groups_are_pointed_out_with_a_count_that_parts_them():
    source = study("abs(sin(4 * pi * v))", initial={"blocks": [[0, 1, 2]]}, dx=0.002, end=1e4, save=2)
    with pytest.warns(GpuaggWarning, match=r"groups part\. Use solver\.particles = 20 "):
        gpuagg.run(lagrangian(source, 10))
    assert gpuagg.run(lagrangian(source, 20))["groups"][0, -1] == 8


@settings(max_examples=40)
@given(random_models)
def test_the_hull_is_that_of_a_fine_sample(model):
    flux, mass = curves(FLUX, C0=model.mass, **model.p), np.array([model.mass])
    chords = convex_hull(flux, np.r_[model.knots, breakpoints(flux, mass)[1]][None], 1025).chords
    v = np.union1d(np.linspace(0, model.mass, 20001), model.knots)
    phi = model.flux(v)
    ours = phi.copy()
    for start, end in zip(chords.start, chords.end, strict=True):
        inside = (v > start) & (v < end)
        ours[inside] = np.interp(v[inside], [start, end], model.flux(np.array([start, end])))
    corners = np.sort(ConvexHull(np.c_[np.r_[v, model.mass / 2], np.r_[phi, phi.max() + 1e3]]).vertices)[:-1]
    np.testing.assert_allclose(ours, np.interp(v, v[corners], phi[corners]), atol=3e-6)


@settings(max_examples=20)
@given(st.lists(st.integers(1, 999), min_size=1, max_size=5, unique=True))
def test_every_joint_is_found_once(thousandths):
    levels = np.sort(thousandths) / 1000
    forms = ["abs(v - {})", "max(v, {})", "min({}, v)^2", "where(v < {0}, (v - {0})^2, 0)", "max(v - {}, 0)^1.5"]
    flux = curves(" + ".join(form.format(level) for form, level in zip(forms, levels, strict=False)))
    np.testing.assert_allclose(breakpoints(flux, np.ones(1))[1], levels, atol=1e-14)
