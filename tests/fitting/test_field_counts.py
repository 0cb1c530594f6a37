"""Fits with effort, conditions, a fitted scale and clumps, against the posteriors of closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning
from tests.support import heat
from tests.support.heat import drifting
from tests.support.posteriors import assert_posterior

PLACES = {name: values for name, values in heat.counts().items() if name != "count"}


def spreading(diffusion="d * u", ranges=None, **fit):
    return drifting("0.5 * v", diffusion, {"d": [0.01, 0.5]} | (ranges or {})) | {"fit": fit}


def clumped(means, dispersion, seed=0):
    return np.random.default_rng(seed).negative_binomial(means / (dispersion - 1), 1 / dispersion)


def test_effort_and_a_fitted_scale_give_the_exact_posterior_and_its_likelihood():
    effort = np.where(heat.X > 0.8, 3.0, 0.5)
    counts = np.random.default_rng(1).poisson(200 * effort * heat.masses(0.5, 0.1))
    found = gpuagg.fit(spreading(ranges={"q": [10, 1000]}, scale="q"), PLACES | {"count": counts, "effort": effort})

    def log_likelihood(d, q):
        return stats.poisson.logpmf(counts, q * effort * heat.masses(0.5, d) + 0.01).sum(-1)

    assert_posterior(found, log_likelihood)
    assert found.attrs["log_likelihood"] == pytest.approx(log_likelihood(*found["best"].data), abs=0.2)
    assert found.attrs["aic"] == pytest.approx(4 - 2 * found.attrs["log_likelihood"])


def test_conditions_of_the_model_and_of_the_scale_give_the_exact_posterior():
    night = np.arange(120) % 2

    def means(d, gain):
        return (
            300 * 0.5**night * np.concatenate(np.broadcast_arrays(heat.masses(0.5, d), heat.masses(0.5, d * gain)), -1)
        )

    table = pd.concat([pd.DataFrame(PLACES | {"treated": treated}) for treated in (False, True)])
    table = table.assign(night=night, count=np.random.default_rng(2).poisson(means(0.15, 0.4)))
    found = gpuagg.fit(spreading("d * gain^treated * u", {"gain": [0.1, 3]}, scale="300 * 0.5^night"), table)
    assert_posterior(found, lambda d, gain: stats.poisson.logpmf(table["count"], means(d, gain) + 1 / 120).sum(-1))
    assert found["experiment"].values.tolist() == ["treated = 0"] * 60 + ["treated = 1"] * 60


def test_clumped_counts_give_the_exact_posterior_with_their_dispersion():
    counts = clumped(300 * heat.masses(0.5, 0.1), 4)
    found = gpuagg.fit(spreading(noise="negative_binomial"), PLACES | {"count": counts}, 300)
    dispersions = np.geomspace(1.5, 15, 200)[:, None, None]

    def on_grid(d):
        shapes = (300 * heat.masses(0.5, np.maximum(d, 0.01)) + 0.01) / (dispersions - 1)
        return stats.nbinom.logpmf(counts, shapes, 1 / dispersions).sum(-1)

    assert_posterior(found, lambda d: special.logsumexp(on_grid(d), axis=0))
    at_best = on_grid(found["best"].data[None]).ravel()
    assert found.attrs["dispersion"] == pytest.approx(dispersions.ravel()[at_best.argmax()], rel=0.05)
    assert found.attrs["aic"] == pytest.approx(4 - 2 * at_best.max(), abs=0.3)


def test_the_likelihood_of_densities_counts_an_estimated_sigma_as_a_parameter():
    data = heat.densities()
    found = gpuagg.fit(spreading(), data)
    residuals = data["u"] - heat.density(0.5, found["best"].item())
    exact = stats.norm.logpdf(residuals, 0, np.sqrt(np.mean(residuals**2))).sum()
    assert found.attrs["aic"] == pytest.approx(4 - 2 * exact, abs=0.6)


MEANS = 300 * heat.masses(0.5, 0.1)
ADVICE = {"totals": "model.growth", "clumps": "negative_binomial", "shape": "The shape is wrong"}


@pytest.mark.parametrize(
    ("counts", "noise", "fault"),
    [
        (np.random.default_rng(0).poisson(MEANS * np.exp(0.5 * heat.TIME)), "poisson", "totals"),
        (clumped(MEANS * np.exp(heat.TIME), 2), "negative_binomial", "totals"),
        (clumped(MEANS, 3), "poisson", "clumps"),
        (clumped(MEANS, 10), "poisson", "clumps"),
        (np.random.default_rng(0).poisson(300 * heat.masses(0.2, 0.1)), "poisson", "shape"),
        (clumped(300 * heat.masses(0.1, 0.1), 2), "negative_binomial", "shape"),
    ],
)
def test_a_model_that_does_not_fit_is_told_how(counts, noise, fault):
    with pytest.warns(GpuaggWarning, match="does not fit") as said:
        gpuagg.fit(spreading(noise=noise), PLACES | {"count": counts}, 300)
    assert [name for name, words in ADVICE.items() if words in str(said[0].message)] == [fault]


def test_the_solver_is_refined_also_for_a_model_that_does_not_fit():
    data = heat.densities(sigma=0.01) | {"sigma": np.full(60, 0.0003)}
    with pytest.warns(GpuaggWarning, match="does not fit.* times sigma, with no pattern"):
        found = gpuagg.fit(spreading(), data)
    assert_posterior(found, lambda d: stats.norm.logpdf(data["u"], heat.density(0.5, d), 0.0003).sum(-1))


@pytest.mark.parametrize(
    ("diffusion", "ends", "bound"),
    [
        ("(0.1 + k) * u", {"loguniform": [1e-7, 1]}, r"k < 0\.0\d+: .*lower"),
        ("0.1 * u + max(u - k, 0)", {"uniform": [0, 20]}, r"k > 1\.\d+: .*upper"),
    ],
)
def test_a_parameter_that_is_bounded_on_one_side_is_given_as_a_bound(diffusion, ends, bound):
    source = spreading(diffusion) | {"sweep": {"sample": {"ranges": {"k": ends}}}}
    with pytest.warns(GpuaggWarning, match=f"bound k on one side only, {bound}"):
        gpuagg.fit(source, PLACES | {"count": MEANS.round()}, 300)


def test_a_range_of_twenty_decades_gives_the_exact_posterior():
    source = spreading() | {"sweep": {"sample": {"ranges": {"d": {"loguniform": [1e-10, 1e10]}}}}}
    counts = heat.counts()["count"]

    def log_likelihood(d):
        return stats.poisson.logpmf(counts, 300 * heat.masses(0.5, d) + 0.01).sum(-1)

    assert_posterior(gpuagg.fit(source, heat.counts(), 300), log_likelihood)


def test_finite_volumes_leave_out_the_costly_part_of_a_range_and_say_so(monkeypatch):
    monkeypatch.setattr("gpuagg.fitting.windows.AFFORDABLE", 1e7)
    source = spreading() | {"sweep": {"sample": {"ranges": {"d": {"loguniform": [1e-10, 1e10]}}}}}
    source["model"]["growth"] = "0"
    source["grid"] = {"dx": 0.05, "domain": [-3, 5], "boundary": "walls"}
    with pytest.warns(GpuaggWarning, match=r"% of the ranges is not searched.* at d = .*Narrow the ranges"):
        found = gpuagg.fit(source, heat.counts(), 300)
    assert found["low"].item() < 0.1 < found["high"].item()


@pytest.mark.parametrize(
    ("source", "data", "scale", "cause"),
    [
        (spreading(scale=300), heat.counts(), 300, "the scale is given twice"),
        (spreading(scale="-d"), heat.counts(), 1, "fit.scale must be a positive number"),
        (spreading(scale="u"), heat.counts(), 1, "fit.scale cannot use 'u'"),
        (spreading(ranges={"q": [1, 2]}, scale="q"), heat.densities(), 1, "q cannot be fitted"),
        (spreading(noise="negative_binomial"), heat.densities(), 1, "is for counts"),
        (spreading(noise="binomial"), heat.counts(), 1, "fit.noise: must be 'poisson' or 'negative_binomial'"),
    ],
)
def test_keys_that_do_not_suit_the_observations_are_refused(source, data, scale, cause):
    with pytest.raises(GpuaggError, match=cause):
        gpuagg.fit(source, data, scale)
