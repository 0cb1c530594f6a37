"""The paper's six examples and its u-scheme, written from the paper with no code of gpuagg's."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np


class Example(NamedTuple):
    flux: Callable
    diffusion: Callable
    blocks: list
    extrema: list
    speed: float  # max |Φ'|
    diffusivity: float  # max a

    @property
    def mass(self):
        return sum((end - start) * density for start, end, density in self.blocks)


def parabola(v):
    return -((1 - v) ** 2)


def lopsided(v):
    return -((1 - v) ** 8) if v <= 1 else -((1 - v) ** 2)


def cosine(v):
    return -0.5 * (math.cos(v * math.pi) + 1)


def cosine_then_parabola(v):
    return -0.5 * (math.cos(v * math.pi) + 1) if v <= 2 else (v - 2) ** 2 - 1


def fast_cosine(v):
    return -0.5 * (math.cos(2 * math.pi * v) + 1)


def threshold(u):
    return 0.0 if u <= 10 else 0.1 * (u - 10)


def plateau(u):
    return 0.05 * u if u <= 5 else 0.25 if u <= 10 else 0.05 * u - 0.25


THREE = [(0.1, 0.2, 5), (0.6, 0.7, 8), (0.8, 0.9, 7)]
FOUR = [(0.05, 0.15, 10), (0.3, 0.5, 14), (0.6, 0.7, 9), (0.9, 1, 8)]
DENSE = [(0.15, 0.3, 14), (0.6, 0.7, 17), (0.8, 0.95, 18)]
EXAMPLES = {
    "example1": Example(parabola, threshold, THREE, [1], 2, 0.1),
    "example2": Example(lopsided, threshold, THREE, [1], 8, 0.1),
    "example3": Example(parabola, plateau, THREE, [1], 2, 0.05),
    "example4": Example(cosine, threshold, FOUR, [1, 2, 3, 4, 5], math.pi / 2, 0.1),
    "example5": Example(cosine_then_parabola, threshold, DENSE, [1, 2], 9, 0.1),
    "example6": Example(fast_cosine, threshold, THREE, [0.5, 1, 1.5], math.pi, 0.1),
}


def default_step(example, dx):
    return 0.9 / (2 * example.speed / dx + 2 * example.diffusivity / dx**2)


def u_scheme(example, nodes, dx, times):
    """u (time, cell) from  u += -λ Δ₊G + μ Δ²A(u),  with G_j the integrals of Φ₊' and Φ₋' next to v_j."""
    flux, diffusion = numba.njit(example.flux), numba.njit(example.diffusion)
    knots = np.array([0.0, *example.extrema, example.mass])
    at_knots = np.array([example.flux(v) for v in knots])
    rises = np.diff(at_knots)
    plus_at, minus_at = (np.append(0.0, np.cumsum(part(rises, 0.0))) for part in (np.maximum, np.minimum))

    @numba.njit
    def march(u, dt, steps):
        n = len(u)
        plus, minus, g, a = np.zeros(n + 1), np.zeros(n + 1), np.zeros(n + 1), np.zeros(n + 2)
        for _ in range(steps):
            total, k = 0.0, 0
            for j in range(n):
                a[j + 1] = diffusion(u[j])
                total += u[j]
                while k < len(rises) - 1 and total * dx > knots[k + 1]:
                    k += 1
                change = flux(total * dx) - at_knots[k]
                plus[j + 1] = plus_at[k] + (change if rises[k] > 0 else 0.0)
                minus[j + 1] = minus_at[k] + (change if rises[k] < 0 else 0.0)
            for j in range(1, n):
                g[j] = ((plus[j] - plus[j - 1]) + (minus[j + 1] - minus[j])) / dx
            for j in range(n):
                u[j] += -dt / dx * (g[j + 1] - g[j]) + dt / dx**2 * (a[j + 2] - 2 * a[j + 1] + a[j])

    u = sum(
        density * np.maximum(np.minimum(nodes[1:], end) - np.maximum(nodes[:-1], start), 0) / np.diff(nodes)
        for start, end, density in example.blocks
    )
    # The problem is on the whole line, so the walls, where round-off piles up, stand outside the compared cells.
    u = np.pad(u, 20)
    history = [u.copy()]
    for interval in np.diff(times):
        steps = math.ceil(interval / default_step(example, dx) - 1e-6)
        march(u, interval / steps, steps)
        history.append(u.copy())
    return np.array(history)[:, 20:-20]
