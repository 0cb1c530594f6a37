"""Fits that start from a census. Drift and diffusion are linear, so a census's noise has effects in closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import erf

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning

EDGES = np.linspace(-2, 3, 26)
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2
ON_THE_BLOCK = ((CENTRES > 0) & (CENTRES < 1)) * 0.2


def moved(masses, shift, variance):
    """The masses in the stretches, after blocks with these masses have drifted and spread."""
    spread, y = np.sqrt(2 * variance), EDGES[:, None] - EDGES - shift
    twice_integrated = (y * erf(y / spread) + spread / np.sqrt(np.pi) * np.exp(-((y / spread) ** 2))) / 2
    return np.maximum(-np.diff(np.diff(twice_integrated, axis=0), axis=1) @ masses / 0.2, 0)


def survey(time, counts, **columns):
    return pd.DataFrame({"time": time, "x": CENTRES, "count": np.round(counts), **columns})


def from_census(ranges, grid=None, fit=None, **model):
    return {
        "model": model,
        "grid": grid or {"dx": 0.02},
        "time": {"end": 1},
        "sweep": {"sample": {"ranges": {name: {"uniform": ends} for name, ends in ranges.items()}}},
        "fit": {"start": "census"} | (fit or {}),
    }


DRIFTING = from_census({"c": [-1, 1.5]}, flux="c * v", diffusion="0.1 * u")


def test_the_interval_has_the_noise_of_the_census_beside_that_of_the_later_counts():
    """With 100 times the effort later on, the drift is as uncertain as the mean place of the 200 that were counted."""
    later = survey(1, 20_000 * moved(ON_THE_BLOCK, 0.5, 0.2), effort=100)
    found = gpuagg.fit(DRIFTING, pd.concat([survey(0, 200 * ON_THE_BLOCK, effort=1), later]), 200)
    error_of_the_mean = np.sqrt(np.var(CENTRES[ON_THE_BLOCK > 0]) / 200)
    assert found["best"].item() == pytest.approx(0.5, abs=0.002)
    assert found["draws"].std().item() == pytest.approx(error_of_the_mean, rel=0.2)
    assert found.sizes["observation"] == 25


def test_each_experiment_starts_from_its_own_census_at_its_own_time_by_the_drift_s_clock():
    """The drift c (time - 1990) moves everything by c/2 in the first year, and by 3c/2 in the second."""
    surveys = []
    for name, year, masses, shift in (("a", 1990, ON_THE_BLOCK, 0.2), ("b", 1991, np.roll(ON_THE_BLOCK, -3) * 2, 0.6)):
        surveys.append(survey(year, 1e4 * masses, experiment=name))
        surveys.append(survey(year + 1, 1e4 * moved(masses, shift, 0.2), experiment=name))
    walls = {"dx": 0.04, "domain": [-3, 4], "boundary": "walls"}
    source = from_census({"c": [0, 1], "d": [0.02, 0.3]}, walls, drift="c * (time - 1990)", diffusion="d * u")
    found = gpuagg.fit(source | {"time": {"end": 1992}}, pd.concat(surveys), 1e4)
    np.testing.assert_allclose(found["best"], [0.4, 0.1], atol=0.001)


def test_a_fitted_scale_sets_the_density_of_the_census():
    """Logistic growth on a ring, on which the counts are even, and tend to 5,000 in a stretch of length 0.2."""
    counts = [survey(time, np.full(25, 5000 / (1 + 4 * np.exp(-2 * time)))) for time in (0, 0.5, 1)]
    ring = {"dx": 0.05, "domain": [0, 5], "boundary": "periodic"}
    source = from_census({"q": [1e4, 1e5]}, ring, {"scale": "q"}, diffusion="0.01 * u", growth="2 * u * (1 - u)")
    assert gpuagg.fit(source, pd.concat(counts))["best"].item() == pytest.approx(25_000, rel=0.002)


def test_densities_at_points_reach_the_walls():
    x, time = np.tile(np.linspace(0.025, 0.975, 20), 2), np.repeat([0, 1], 20)
    u = 2 + np.cos(np.pi * x) * np.exp(-0.1 * np.pi**2 * time)
    source = from_census({"d": [0.01, 0.5]}, {"dx": 0.01, "domain": [0, 1], "boundary": "walls"}, diffusion="d * u")
    found = gpuagg.fit(source, {"time": time, "x": x, "u": u, "sigma": np.full(40, 0.02)})
    assert found["best"].item() == pytest.approx(0.1, abs=0.001)
    assert found["fitted"].mean().item() == pytest.approx(2, abs=1e-3)
    # The wave's height has the error 0.02 / sqrt(10) at both times, and d is the logarithm of their ratio over π².
    error = 0.02 / np.sqrt(10) * np.hypot(1, np.exp(0.1 * np.pi**2)) / np.pi**2
    assert found["draws"].std().item() == pytest.approx(error, rel=0.12)


def test_a_count_that_the_census_lacks_is_taken_from_its_neighbours_and_initial_data_is_left_out():
    census = survey(0, np.where(np.isclose(CENTRES, 0.5), np.nan, 1000 * ON_THE_BLOCK))
    table = pd.concat([census, survey(1, 1000 * moved(ON_THE_BLOCK, 0.5, 0.2))])
    with pytest.warns(GpuaggWarning, match=r"1 row with a missing value|\[initial\] is left out") as said:
        found = gpuagg.fit(DRIFTING | {"initial": {"blocks": [[7, 8, 1]]}}, table, 1000)
    assert (len(said), found["fitted"].sum().item()) == (2, pytest.approx(1000, abs=1))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (survey(0, 100 * ON_THE_BLOCK, experiment="a"), "the census of 'a' at time 0 is followed by no observation"),
        (pd.concat([survey(0, 0 * CENTRES), survey(1, 100 * ON_THE_BLOCK)]), "the census at time 0 is empty"),
    ],
)
def test_a_census_that_cannot_serve_is_refused(table, cause):
    with pytest.raises(GpuaggError, match=cause):
        gpuagg.fit(DRIFTING, table)


@pytest.mark.parametrize("function", [gpuagg.run, gpuagg.converge])
def test_only_a_fit_can_do_without_initial_data(function):
    with pytest.raises(GpuaggError, match=r"initial is missing.* initial.file"):
        function(DRIFTING | {"sweep": {}, "parameters": {"c": 1}})
