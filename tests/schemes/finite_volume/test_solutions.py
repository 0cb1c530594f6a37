"""Finite volumes against closed forms and independent solvers."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import gpuagg
from gpuagg.model.noise import draws
from scripts.benchmarks.wider_models import FAMILIES, ornstein_uhlenbeck, ring, sharp_front, travelling_group
from tests.support.studies import HERDS, study
from tests.support.wider import error, wider

pytestmark = pytest.mark.usefixtures("without_spot_check")


def worst_error(model, **changes):
    result = gpuagg.run(gpuagg.Study(model.study, changes)).isel(member=0)
    return model.errors(*(result[name].to_numpy() for name in ("u", "x", "time"))).max(), result


@pytest.mark.parametrize("family", [ornstein_uhlenbeck, travelling_group, sharp_front, ring])
def test_the_error_falls_at_about_second_order(family):
    model = family(np.random.default_rng(2))
    coarse, fine = (worst_error(model, **{"grid.dx": dx})[0] for dx in (0.025, 0.00625))
    assert fine < min(coarse / 4**1.6, 2e-3)


@pytest.mark.parametrize("seed", [2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 12))])
@pytest.mark.parametrize("family", FAMILIES)
def test_random_models_are_within_the_tolerance(family, seed):
    found, result = worst_error(family(np.random.default_rng(seed)), **{"solver.tolerance": 0.01})
    assert (result["status"], result["cells_used"] % result.sizes["x"]) == (1, 0)
    assert found <= 0.01
    assert found / 1.5 <= result["error_estimate"] <= 0.01
    assert "particles_used" not in result


@pytest.mark.parametrize(
    ("flux", "same"),
    [("v * (C0 - v)", {"attraction": 1}), ("min(v, 2 - v) + 0.3 * abs(v - 1.5)", None), ("sin(4 * v) / 4", None)],
)
def test_the_papers_equation_is_solved_with_under_half_the_error_of_the_papers_scheme(flux, same):
    source = study(flux, dx=0.002, domain=[-0.2, 1.2], end=0.15)
    expected = gpuagg.run(source | {"solver": {"scheme": "lagrangian", "particles": 1500}})
    model = {"diffusion": source["model"]["diffusion"], **same} if same else source["model"]
    found = gpuagg.run(source | {"model": model, "solver": {"scheme": "finite_volume"}})
    ours, papers = (abs(result["u"] - expected["u"]).sum("x").max() for result in (found, gpuagg.run(source)))
    assert ours < papers / 2
    np.testing.assert_allclose(found["centre"], expected["centre"], atol=3e-4)


def test_it_needs_no_domain_for_the_papers_equation_and_tells_when_a_group_has_settled():
    result = gpuagg.run(study(dx=0.002, end=1, save=11, solver={"scheme": "finite_volume"})).isel(member=0)
    assert result["peak"][-1] == pytest.approx(20, rel=2e-3)
    assert result["centre"][-1] == pytest.approx(sum((b * b - a * a) * u for a, b, u in HERDS) / 4, abs=0.001)
    assert 0.3 <= result["settling_time"] <= 0.5
    assert abs(result["group_speed"][-1, 0]) < 1e-6


def test_the_cells_do_not_hold_a_slow_group_in_place():
    """Plain upwind fluxes leave it where it is, on this grid and on far finer ones."""
    source = wider([-0.5, 1], dx=0.0125, end=100, blocks=[[0, 0.25, 4]], diffusion="0.1 * max(u - 3, 0)", attraction=1)
    centre = gpuagg.run(gpuagg.Study(source, {"model.drift": 0.001}))["centre"][0]
    assert centre[-1] - centre[0] == pytest.approx(0.1, rel=0.01)


@pytest.mark.parametrize(
    ("text", "f"),
    [
        ("exp(-distance) - 2 * exp(-9 * distance)", lambda r: math.exp(-r) - 2 * math.exp(-9 * r)),
        ("distance < 0.4321", lambda r: r < 0.4321),
        ("0.2 / sqrt(distance)", lambda r: 0.2 / math.sqrt(r)),
    ],
)
def test_a_small_wave_on_a_ring_grows_or_decays_at_the_linear_rate(text, f):
    waves, initial = np.array([1, 3, 6]), {"density": "1.5 + 1e-6 * cos(n * pi * x / 2)", "support": [0, 4]}
    source = wider([0, 4], "periodic", dx=0.008, initial=initial, diffusion="0.02 * u^2", attraction=text)
    result = gpuagg.run(source | {"sweep": {"grid": {"n": waves}}})
    for q, u in zip(waves * math.pi / 2, result["u"].to_numpy(), strict=True):
        sine = quad(lambda r, q=q: f(r) * math.sin(q * r), 0, 2, points=[0.4321], limit=200)[0]
        amplitudes = (u - 1.5) @ np.cos(q * result["x"].to_numpy())
        assert math.log(amplitudes[-1] / amplitudes[0]) == pytest.approx(3 * q * sine - 0.06 * q**2, rel=0.01, abs=0.01)


def test_the_edges_of_a_habitat_are_not_rounded_to_the_cells():
    source = wider(boundary="walls", dx=0.1, growth="2 * (abs(x - 0.013) < L)", sweep={"grid": {"L": [0.01, 0.5349]}})
    np.testing.assert_allclose(gpuagg.run(source)["mass"][:, -1], 2 + 4 * np.array([0.01, 0.5349]), rtol=1e-10)


def test_a_short_pulse_in_a_long_run_is_not_stepped_over():
    pulses = {"drift": "50 * (700 < time < 700.01)", "growth": "u * 100 * exp(-((time - 333) / 0.002)^2)"}
    result = gpuagg.run(wider(end=1000, **pulses)).isel(member=0, time=-1)
    assert result["centre"] == pytest.approx(0.5, abs=2e-3)
    assert result["mass"] == pytest.approx(2 * math.exp(0.2 * math.sqrt(math.pi)), rel=1e-3)


def test_a_current_between_walls_gives_the_exponential_profile():
    result = gpuagg.run(wider([-1, 1], "walls", dx=0.01, end=40, save=21, diffusion="0.25 * u", drift="0.5"))
    assert error(result, lambda x: np.exp(2 * x) / math.sinh(2)) < 1e-4
    assert 2 <= result["settling_time"] <= 8
    assert result["group_speed"].isnull().all()


def test_a_population_that_still_grows_has_not_settled():
    source = wider([-1, 1], "periodic", end=10, save=21, growth="r * u * (1 - u / 9)", sweep={"grid": {"r": [0.05, 2]}})
    result = gpuagg.run(source)
    np.testing.assert_allclose(result["peak"], 9 / (1 + 8 * np.exp(-result["r"] * result["time"])), rtol=3e-4)
    np.testing.assert_allclose(result["settling_time"], [np.nan, 3.5])


def test_growth_with_a_limit_at_0_leaves_empty_ground_empty():
    result = gpuagg.run(wider(end=5, growth="3 * u * log(2 / u)")).isel(member=0, time=-1)
    np.testing.assert_allclose(result["u"], (abs(result["x"]) < 1) * 2 ** (1 - math.exp(-15)), atol=1e-6)


def test_a_population_can_die_out():
    result = gpuagg.run(wider(end=300, save=[1, 300], growth="-sqrt(u)")).isel(member=0)
    np.testing.assert_allclose(result["mass"], [0.5, 0], rtol=1e-3)
    assert (result["status"], result["groups"][-1], result["peak"][-1]) == (1, 0, 0)
    assert np.isnan(result["centre"][-1])


def test_the_bundled_opinions_start_at_the_linear_rate_and_form_clusters_by_their_range():
    result = gpuagg.run(gpuagg.Study("opinions", {"sweep.grid": {"R": [0.08, 0.2], "s": [0]}, "grid.dx": 0.004}))
    assert (abs(result["groups"][:, -1] - 0.4 / result["R"]) <= 1).all()
    q, reach, noise = 2 * math.pi * 2, 0.2, 0.01 * draws(np.zeros(1), np.arange(250))
    rate = 2 * (math.sin(q * reach) / q - reach * math.cos(q * reach)) / reach**3 - 0.05 * q**2
    early = result["u"][1].sel(time=0.03).to_numpy()
    assert abs(np.fft.rfft(early)[2] / np.fft.rfft(noise)[2]) == pytest.approx(math.exp(0.03 * rate), rel=0.02)


def test_the_bundled_swarms_merge_and_the_bundled_front_has_its_speed():
    groups = gpuagg.run(gpuagg.Study("swarms", {"sweep.grid.density": [0.25], "grid.dx": 0.1}))["groups"][0]
    assert (groups.sel(time=99), groups[-1]) == (4, 3)
    mass = gpuagg.run(gpuagg.Study("invasion", {"sweep.grid": {"r": [2], "D": [0.5]}}))["mass"][0]
    assert mass.differentiate("time")[-1] == pytest.approx(math.sqrt(0.5), rel=1e-3)
