"""Seeded random models with solutions from `references.py`. In most, groups feel a wall or each other through tails.

Lengths and speeds are about 1, and a run lasts up to 10^4 such times.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from .closed_forms import ClosedForm, study_of
from .references import Blocks, Eulerian, Quadratic

# Of central differences, in the shortest decay length of a tail. The extrapolation takes twice as many too.
_CELLS_A_DECAY_LENGTH = 50


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _slight(rng: np.random.Generator) -> float:
    """0 half of the time, and otherwise a small number of either sign."""
    return float(rng.choice([-1, 0, 0, 1])) * _log_uniform(rng, 1e-6, 1e-2)


def _times(rng: np.random.Generator, shortest: float, longest: float) -> list[float]:
    end = _log_uniform(rng, shortest, longest)
    return np.linspace(0, end, rng.choice([2, 6, 11]))[1:].tolist()


def _blocks(rng: np.random.Generator, centre: float, spread: float, mass: float) -> Blocks:
    """One to three blocks with this total mass, within `spread` of the centre."""
    count = int(rng.integers(1, 4))
    ends = centre + spread * (np.linspace(-1, 1, 2 * count) + rng.uniform(-0.3, 0.3, 2 * count) / count) / 1.3
    masses = mass * rng.dirichlet(np.full(count, 3.0))
    return np.column_stack([ends[::2], ends[1::2], masses / np.diff(ends)[::2]]).tolist()


def _quadratic_study(model: Quadratic, dx: float, times: list[float]) -> dict:
    flux = f"{model.pull!r} * v * (C0 - v) + {model.drift!r} * v"
    return study_of(flux, f"{model.diffusivity!r} * u", {"blocks": model.blocks}, dx, times)


def on_the_line(rng: np.random.Generator) -> ClosedForm:
    """Mass that attracts or repels itself, by Cole-Hopf."""
    pull = float(rng.choice([-1, 1, 1])) * rng.uniform(0.3, 1.5)
    model = Quadratic(pull, 0.0, _log_uniform(rng, 0.005, 0.2), _blocks(rng, 0.5, 0.4, rng.uniform(0.5, 2)))
    times = _times(rng, 0.1, 1e4 if pull > 0 else 30)
    dx = 0.004 if pull > 0 else 0.004 * np.ceil(times[-1])
    return ClosedForm(_quadratic_study(model, dx, times), model.on_the_line)


def between_walls(rng: np.random.Generator) -> ClosedForm:
    """A group that its tails push away from the nearer wall, by Cole-Hopf."""
    mass, speed, decay_length = rng.uniform(0.5, 2), rng.uniform(0.5, 2), _log_uniform(rng, 0.019, 0.08)
    blocks = _blocks(rng, rng.uniform(0.15, 0.85), 0.1, mass)
    model = Quadratic(speed / mass, _slight(rng), speed * decay_length, blocks)
    study = _quadratic_study(model, float(rng.choice([0.002, 0.005, 0.02])), _times(rng, 1, 1e4))
    study["grid"] |= {"domain": [0, 1], "boundary": "walls"}
    return ClosedForm(study, model.between_walls)


def two_groups(rng: np.random.Generator) -> ClosedForm:
    """Groups of different masses and tails that push each other, under a slight pull, by central differences."""
    masses, pulls = rng.uniform(0.6, 1.4, 2), rng.uniform(0.6, 1.4, 2)
    (first, total), (left, right) = np.cumsum(masses).tolist(), pulls.tolist()
    diffusivity, crowding = rng.uniform(0.02, 0.04), float(rng.choice([0, 0.003]))
    walls, times = bool(rng.integers(2)), _times(rng, 3, 1e4)
    # On the line, a push may not carry the groups out of the window.
    pull = _slight(rng) if walls else max(_slight(rng), -0.2 / times[-1])
    distance = rng.uniform(0.25, 0.8)
    blocks = [*_blocks(rng, -distance / 2, 0.1, first), *_blocks(rng, distance / 2, 0.1, total - first)]

    def flux(v: np.ndarray) -> np.ndarray:
        arches = np.where(v.real < first, left * v * (first - v), right * (v - first) * (total - v))
        return arches + pull * v * (total - v)

    arches = f"where(v < {first!r}, {left!r} * v * ({first!r} - v), {right!r} * (v - {first!r}) * (C0 - v))"
    formulas = f"{arches} + {pull!r} * v * (C0 - v)", f"{diffusivity!r} * u + {crowding!r} * u^2"
    study = study_of(*formulas, {"blocks": blocks}, 0.005, times)
    half_width = round(distance / 2 + rng.uniform(0.15, 0.5), 2) if walls else 3.5
    study["grid"] |= {"domain": [-half_width, half_width]} | ({"boundary": "walls"} if walls else {})
    reference = Eulerian(flux, lambda u: diffusivity * u + crowding * u**2, blocks)
    cells = int(2 * half_width * _CELLS_A_DECAY_LENGTH * (masses * pulls).max() / diffusivity)
    return ClosedForm(study, partial(reference.solve, cells=cells))


FAMILIES: dict[str, Callable[[np.random.Generator], ClosedForm]] = {
    "Cole-Hopf on the line": on_the_line,
    "Cole-Hopf between walls": between_walls,
    "two groups": two_groups,
}


def judged_model(family: str, seed: int) -> ClosedForm:
    return FAMILIES[family](np.random.default_rng(seed))
