"""Whole fits. The expected posteriors are those of closed forms, summed over a grid of the parameters."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning
from tests.support import heat
from tests.support.heat import drifting
from tests.support.posteriors import assert_posterior

ONLY_C = {"diffusion": "0.1 * u", "ranges": {"c": [-1, 1]}}


@pytest.fixture(scope="module")
def of_counts():
    return gpuagg.fit(drifting(), pd.DataFrame(heat.counts()), 300)


def test_counts_give_the_exact_posterior_although_the_study_s_grid_is_coarse(of_counts):
    counts = heat.counts()["count"]
    assert_posterior(of_counts, lambda c, d: stats.poisson.logpmf(counts, 300 * heat.masses(c, d) + 0.01).sum(-1))
    assert (of_counts["draws"].dims, of_counts["parameter"].values.tolist()) == (("draw", "parameter"), ["c", "d"])
    np.testing.assert_allclose(of_counts["fitted"], 300 * heat.masses(*of_counts["best"].data), atol=0.1)
    assert ((of_counts["fitted_low"] <= counts) & (counts <= of_counts["fitted_high"])).mean() > 0.88


def test_densities_give_the_exact_posterior_with_a_parameter_of_the_initial_data():
    source = drifting(diffusion="0.1 * u", ranges={"c": [-1, 1], "h": [0.5, 4]}, initial={"blocks": [[0, 1, "h"]]})
    data = heat.densities(h=2)
    found = gpuagg.fit(source, data | {"sigma": np.full(60, 0.02)})
    assert_posterior(found, lambda c, h: stats.norm.logpdf(data["u"], heat.density(c, 0.1, h), 0.02).sum(-1))


def test_the_size_of_the_errors_is_estimated_and_the_solver_is_refined_for_small_ones():
    data = heat.densities(sigma=0.004)
    found = gpuagg.fit(drifting(), data)
    assert_posterior(found, lambda c, d: -30 * np.log(((data["u"] - heat.density(c, d)) ** 2).sum(-1)))
    assert found.attrs["sigma"] == pytest.approx(0.004, rel=0.2)

    data = heat.densities(sigma=0.0003)
    found = gpuagg.fit(drifting(flux="0.5 * v", ranges={"d": [0.01, 0.5]}), data | {"sigma": np.full(60, 0.0003)})
    assert_posterior(found, lambda d: stats.norm.logpdf(data["u"], heat.density(0.5, d), 0.0003).sum(-1))
    assert found.attrs["particles"] > 100


def test_one_stray_individual_changes_next_to_nothing(of_counts):
    stray = pd.DataFrame({"time": [1], "from": [40], "to": [41], "count": [1]})
    found = gpuagg.fit(drifting(), pd.concat([pd.DataFrame(heat.counts()), stray]), 300)
    assert (abs(found["best"] - of_counts["best"]) < 0.3 * of_counts["draws"].std("draw")).all()


def test_it_is_seeded_and_the_same_on_any_workers(client):
    first = gpuagg.fit(drifting(**ONLY_C), heat.counts(), 300, workers=1)
    xr.testing.assert_identical(gpuagg.fit(drifting(**ONLY_C), heat.counts(), 300, client=client), first)
    assert not gpuagg.fit(drifting(**ONLY_C, seed=1), heat.counts(), 300)["draws"].equals(first["draws"])


def test_a_steady_group_shows_only_k_over_a0():
    """With uc = 0, its v is 1 + tanh(k x / a0)."""
    edges = np.linspace(-0.4, 0.4, 21)
    counts = np.random.default_rng(0).poisson(500 * np.diff(np.tanh(10 * edges)))
    source = drifting(
        "k * v * (C0 - v)", "a0 * u", {"k": [1, 4], "a0": [0.05, 0.8]}, end=5, initial={"blocks": [[-0.2, 0.2, 5]]}
    )
    with pytest.warns(
        GpuaggWarning, match=r"do not determine k and a0.* They do determine k / a0, from 9\.\d+ to 10\."
    ):
        gpuagg.fit(source, {"time": np.full(20, 5), "from": edges[:-1], "to": edges[1:], "count": counts}, 500)


def test_between_walls_the_steady_density_gives_the_drift():
    x = np.linspace(0, 1, 20)
    u = 2 * np.exp(2 * x) / np.expm1(2)
    source = drifting(diffusion="0.5 * u", ranges={"c": [0, 3]}, end=4, domain=[0, 1])
    source["grid"]["boundary"] = "walls"
    data = {"time": np.full(20, 4), "x": x, "u": u, "sigma": np.full(20, 0.05)}
    assert gpuagg.fit(source, data)["best"].item() == pytest.approx(1, abs=0.01)
    with pytest.raises(GpuaggError, match=r"position 19: x = 1.05 is outside the walls"):
        gpuagg.fit(source, data | {"x": 1.05 * x})


@pytest.mark.parametrize(
    ("changes", "data", "scale", "message"),
    [
        ({"ranges": {"c": [-1, 0.45]}}, heat.counts(), 300, "the best c is at the upper end of its range, 0.45"),
        ({"diffusion": "0.04 * u"}, heat.counts(), 300, "does not fit the data: the deviance"),
        ({}, heat.counts(), 100, "check the scale"),
        ({"diffusion": "0.07 * u"}, heat.densities() | {"sigma": np.full(60, 0.02)}, 1, "does not fit the data: χ²"),
        ({"diffusion": "0.05 * u"}, heat.densities(), 1, "does not fit the data: its residuals"),
        ({"diffusion": "0.1 * u * sign(0.47 - c)"}, heat.counts(), 300, r"(?s)near the best fit fail.*is decreasing"),
    ],
)
def test_a_doubtful_fit_says_why(changes, data, scale, message):
    with pytest.warns(GpuaggWarning, match=message):
        gpuagg.fit(drifting(**ONLY_C | changes), data, scale)


def test_candidates_that_fail_far_away_are_just_rejected():
    found = gpuagg.fit(drifting(flux="0.5 * v", ranges={"d": [-0.5, 0.5]}), heat.counts(), 300)
    assert (found.attrs["rejected"] > 300, found["low"].item() < 0.1 < found["high"].item()) == (True, True)
    with pytest.raises(GpuaggError, match=r"(?s)no candidate within the ranges can be solved.*is decreasing"):
        gpuagg.fit(drifting(flux="0.5 * v", ranges={"d": [-0.5, -0.1]}), heat.counts(), 300)


def test_it_shows_progress_and_says_if_it_has_not_converged_or_the_solver_is_too_coarse(monkeypatch, capsys):
    monkeypatch.setattr("gpuagg.progress._QUIET_SECONDS", -1)
    with monkeypatch.context() as patch:
        patch.setattr("gpuagg.fitting.search._MOST_GENERATIONS", 1)
        with pytest.warns(GpuaggWarning) as said:
            assert not gpuagg.fit(drifting(), heat.counts(), 300, progress=True).attrs["converged"]
    assert any("has not converged" in str(warning.message) for warning in said)
    assert "generation 1, 768 candidates" in capsys.readouterr().err
    monkeypatch.setattr("gpuagg.fitting.predict.Predictor.most_refinement", 1)
    with pytest.warns(GpuaggWarning) as said:
        gpuagg.fit(drifting(**ONLY_C), heat.densities(1e-4) | {"sigma": np.full(60, 1e-4)})
    assert any("the solver's error is not small" in str(warning.message) for warning in said)


@pytest.mark.parametrize(
    ("source", "scale", "cause"),
    [
        ("example1", 1, r"needs the ranges .* \[sweep.sample.ranges\]"),
        (drifting(), 0, "scale must be a positive number"),
    ],
)
def test_a_study_without_ranges_or_a_bad_scale_is_refused(source, scale, cause):
    with pytest.raises(GpuaggError, match=cause):
        gpuagg.fit(source, heat.counts(), scale)
