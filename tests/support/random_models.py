"""Random models and data, each with its Φ, Φ₊, Φ₋ and A worked out independently of gpuagg."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from tests.support.studies import study

# One family, so one compilation: smooth, flat and kinked extrema; A with a plateau, a threshold and a power.
FLUX = (
    "drift * v + pull * v * (C0 - v) + wave * cos(turns * v + phase) + kink * abs(v - at * C0) + flat * (v/C0 - at)^8"
)
DIFFUSION = "low * min(u, u1) + high * max(u - u2, 0) + soft * u^m"


def _between(low, high):
    return st.integers(0, 1000).map(lambda i: low + (high - low) * i / 1000)


def _sometimes(low, high):
    return st.one_of(_between(low, high), st.just(0.0))


@dataclass
class RandomModel:
    p: dict
    blocks: list
    dx: float

    @property
    def mass(self):
        return sum(width * density for _, width, density in self.blocks)

    def study(self, **changes):
        blocks = [[start, start + width, density] for start, width, density in self.blocks]
        changes.setdefault("initial", {"blocks": blocks})
        return study(FLUX, DIFFUSION, parameters=self.p, dx=self.dx, **changes)

    def flux(self, v):
        p, mass = self.p, self.mass
        smooth = p["drift"] * v + p["pull"] * v * (mass - v) + p["wave"] * np.cos(p["turns"] * v + p["phase"])
        return smooth + p["kink"] * np.abs(v - p["at"] * mass) + p["flat"] * (v / mass - p["at"]) ** 8

    def diffusion(self, u):
        p, u = self.p, np.maximum(u, 0)
        return p["low"] * np.minimum(u, p["u1"]) + p["high"] * np.maximum(u - p["u2"], 0) + p["soft"] * u ** p["m"]

    @cached_property
    def knots(self):
        """Points between which Φ is monotone: the ends, the kink, and polished extrema of a fine sample."""
        kink = self.p["at"] * self.mass
        knots = [0.0, kink, self.mass]
        for v in (np.linspace(0, kink, 20001), np.linspace(kink, self.mass, 20001)):
            rise = np.diff(self.flux(v))
            moving = np.flatnonzero(np.abs(rise) > 1e-14)
            turning = rise[moving[:-1]] * rise[moving[1:]] < 0
            for i, j in zip(moving[:-1][turning], moving[1:][turning], strict=True):
                sign = -np.sign(rise[i])
                found = minimize_scalar(
                    lambda s, sign=sign: sign * self.flux(s), bounds=(v[i], v[j + 1]), options={"xatol": 1e-13}
                )
                knots.append(found.x)
        return np.sort(knots)

    def split(self, v):
        """Φ₊(v) and Φ₋(v)."""
        knots = self.knots
        changes = self.flux(np.clip(np.asarray(v)[..., None], knots[:-1], knots[1:])) - self.flux(knots[:-1])
        return np.maximum(changes, 0).sum(axis=-1), np.minimum(changes, 0).sum(axis=-1)

    def h(self, left, right):
        return self.flux(0.0) + self.split(left)[0] + self.split(right)[1]

    def numerical_flux(self, v):
        return self.h(v[..., :-1], v[..., 1:]) - self.diffusion(np.diff(v) / self.dx)


random_models = st.builds(
    RandomModel,
    p=st.fixed_dictionaries(
        {
            "drift": _sometimes(-2, 2),
            "pull": _sometimes(-0.5, 1.5),
            "wave": _sometimes(0.05, 0.5),
            "turns": _between(1, 12),
            "phase": _between(0, 6.28),
            "kink": _sometimes(-1.5, 1.5),
            "at": _between(0.1, 0.9),
            "flat": _sometimes(-2, 2),
            "low": _sometimes(0.005, 0.1),
            "u1": _between(0.5, 6),
            "high": _between(0.01, 0.2),
            "u2": _between(0, 14),
            "soft": _sometimes(0.0005, 0.005),
            "m": _between(1, 2.5),
        }
    ),
    blocks=st.lists(st.tuples(_between(-0.5, 0.5), _between(0.013, 0.3), _between(0.5, 12)), min_size=1, max_size=4),
    dx=st.sampled_from([0.02, 0.01, 1 / 64, 0.03]),
)
