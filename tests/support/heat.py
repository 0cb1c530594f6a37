"""A block that drifts and diffuses, in closed form, as data to fit."""

import numpy as np
from scipy.special import erf

from tests.support.studies import study

TIME, X = np.repeat([0.5, 1.0], 30), np.tile(np.linspace(-1, 2.5, 30), 2)
WIDTH = 0.12


def density(c, d, h=1.0):
    spread = np.sqrt(4 * d * TIME)
    return h / 2 * (erf((X - c * TIME) / spread) - erf((X - c * TIME - 1) / spread))


def masses(c, d):
    """From each X to WIDTH further."""
    spread = np.sqrt(4 * d * TIME)

    def integral(y):
        return y * erf(y / spread) + spread / np.sqrt(np.pi) * np.exp(-((y / spread) ** 2))

    left, right = (integral(x - c * TIME) - integral(x - c * TIME - 1) for x in (X, X + WIDTH))
    return (right - left) / 2


def counts(scale=300, seed=0):
    drawn = np.random.default_rng(seed).poisson(scale * masses(0.5, 0.1))
    return {"time": TIME, "from": X, "to": X + WIDTH, "count": drawn}


def densities(sigma=0.02, h=1.0):
    return {"time": TIME, "x": X, "u": density(0.5, 0.1, h) + np.random.default_rng(0).normal(0, sigma, len(X))}


def drifting(flux="c * v", diffusion="d * u", ranges=None, seed=0, **changes):
    ranges = {name: {"uniform": ends} for name, ends in (ranges or {"c": [-1, 1], "d": [0.01, 0.5]}).items()}
    keys = {
        "initial": {"blocks": [[0, 1, 1]]},
        "dx": 0.1,
        "end": 1,
        "sweep": {"sample": {"seed": seed, "ranges": ranges}},
    }
    return study(flux, diffusion, **keys | changes)
