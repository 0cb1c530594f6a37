"""Exact posteriors, from a likelihood that is summed over a grid of the parameters."""

import numpy as np


def assert_posterior(found, log_likelihood):
    """`log_likelihood` takes the parameters as arrays that end in an axis for the observations."""
    spread = found["draws"].std("draw").to_numpy()
    axes = [best + sigma * np.linspace(-6, 6, 121) for best, sigma in zip(found["best"].data, spread, strict=True)]
    logarithms = log_likelihood(*(values[..., None] for values in np.meshgrid(*axes, indexing="ij")))
    weights, peak = np.exp(logarithms - logarithms.max()), np.unravel_index(logarithms.argmax(), logarithms.shape)
    for i, values in enumerate(axes):
        marginal = np.moveaxis(weights, i, 0).reshape(len(values), -1).sum(axis=1)
        limits = np.interp([0.025, 0.975], (np.cumsum(marginal) - marginal / 2) / marginal.sum(), values)
        ours = found[["best", "low", "high"]].isel(parameter=i).to_array()
        np.testing.assert_allclose(ours, [values[peak[i]], *limits], rtol=0, atol=0.35 * spread[i])
