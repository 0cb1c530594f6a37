"""The sampler alone, on likelihoods whose posteriors are known."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from gpuagg.analysis.identifiability import doubts
from gpuagg.analysis.posterior import Posterior
from gpuagg.study.ranges import Ranges


def sampled(log_likelihood, seed=0, **ranges):
    given = {name: ends if isinstance(ends, dict) else {"uniform": ends} for name, ends in ranges.items()}
    prior = Ranges.of({name: {kind: list(map(float, ends))} for name, d in given.items() for kind, ends in d.items()})
    posterior = Posterior(prior, np.random.default_rng(seed))
    for _ in range(60):
        candidates = posterior.propose(512)
        posterior.add(candidates, log_likelihood(*candidates.T))
        if posterior.effective_size > 2000:
            best = posterior.candidates[posterior.log_likelihoods.argmax()]
            return posterior, doubts(prior, best, posterior.draws(2000), posterior.quantiles([0.025, 0.975])).sentences
    raise AssertionError("it has not converged")


@settings(max_examples=8)
@given(st.integers(1, 5), st.integers(0, 1000))
def test_a_narrow_correlated_normal_has_its_quantiles(dimensions, seed):
    rng = np.random.default_rng(seed)
    mean, factor = (
        rng.uniform(1, 4, dimensions),
        rng.normal(size=(dimensions, dimensions)) * 10 ** rng.uniform(-4, -1.5),
    )
    ranges = {f"p{i}": [0.1 if i % 2 else -3, 5] for i in range(dimensions)}
    posterior, said = sampled(
        lambda *x: -(np.linalg.solve(factor, np.array(x) - mean[:, None]) ** 2).sum(0) / 2, **ranges
    )
    found = (posterior.quantiles([0.025, 0.5, 0.975]) - mean) / np.linalg.norm(factor, axis=1)
    np.testing.assert_allclose(found.T, [[-1.96, 0, 1.96]] * dimensions, atol=0.2)
    assert not said


def test_without_information_it_is_the_prior():
    posterior, said = sampled(lambda a, b: 0 * a, a=[1, 100], b={"loguniform": [1, 100]})
    np.testing.assert_allclose(posterior.quantiles([0.25, 0.5]), [[25.75, 10**0.5], [50.5, 10]], rtol=0.1)
    assert [doubt.split(". ")[0] for doubt in said] == [
        "the data do not determine a and b: their limits come from the ranges"
    ]


def test_two_modes_keep_their_weights_and_are_named():
    def modes(a, b):
        return (
            np.logaddexp(stats.norm.logpdf(a, -0.7, 0.002) + np.log(3), stats.norm.logpdf(a, 0.5, 0.002))
            - (b - 2) ** 2 / 2e-4
        )

    posterior, (said,) = sampled(modes, a=[-1, 1], b=[1, 5])
    assert (posterior.draws(2000)[:, 0] < 0).mean() == pytest.approx(0.75, abs=0.04)
    assert "do not determine a: separate values fit, near -0.7" in said


@pytest.mark.parametrize(
    ("combination", "formula"),
    [
        (lambda a, b: a / b, "a / b"),
        (lambda a, b: 9 * a * b**2, "a * b^2"),
        (lambda a, b: 3 * np.sqrt(a) / b, "a / b^2"),
    ],
)
def test_a_ridge_is_followed_to_its_ends_and_named(combination, formula):
    def ridge(a, b, c):
        return -((combination(a, b) - 5) ** 2 + (c - 1) ** 2) / 2e-4

    _, (said,) = sampled(ridge, a=[0.5, 4], b=[0.1, 2], c=[0, 3])
    assert said.startswith(
        f"the data do not determine a and b: their limits come from the ranges. They do determine {formula},"
    )


def test_failed_candidates_get_no_weight_and_an_end_of_a_range_is_named():
    posterior, said = sampled(
        lambda a, b: np.where(b > 0.4, 50 * a - (b - 0.4) ** 2 / 2e-4, -np.inf), a=[0, 1], b=[0, 1]
    )
    np.testing.assert_allclose(posterior.quantiles([0.5])[0], [1 - np.log(2) / 50, 0.4 + 0.006745], atol=0.001)
    (doubt,) = said
    # The posterior of a falls by e in every 1/50 below 1, so 2.5% of it lies below 0.926.
    assert re.match(r"the data bound a on one side only, a > 0\.9[123]\d*: the best a is at the upper end", doubt)
