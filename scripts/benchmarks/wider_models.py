"""Seeded random models with attraction, drift or growth, each with a solution that owes nothing to finite volumes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.special import ndtr

import gpuagg
from gpuagg.arrays import Floats

_TIMES = 4

# (nodes, times) -> the exact v at these, as (times, nodes).
Primitive = Callable[[Floats, Floats], Floats]


class Judged(NamedTuple):
    study: dict[str, dict[str, object]]
    exact: Primitive

    def errors(self, u: Floats, x: Floats, times: Floats) -> Floats:
        """The L1 error over the mass at each time, for u (times, cells) with these centres."""
        dx = (x[-1] - x[0]) / (len(x) - 1)
        exact = np.diff(self.exact(np.append(x - dx / 2, x[-1] + dx / 2), times)) / dx
        return np.abs(u - exact).sum(axis=1) / exact.sum(axis=1)


def _study(
    model: dict[str, object], initial: dict[str, object], grid: dict[str, object], end: float
) -> dict[str, dict[str, object]]:
    return {"model": model, "initial": initial, "grid": grid, "time": {"end": end, "save": _TIMES}}


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.3g}")


def ornstein_uhlenbeck(rng: np.random.Generator) -> Judged:
    """Two normal herds under f = k distance or b = -k C0 x, with linear diffusion and growth."""
    k, d, end = _between(rng, 0.2, 3), _between(rng, 0.01, 0.1), _between(rng, 0.2, 5)
    centres, width, growth = rng.uniform(-1, 1, 2).round(3), _between(rng, 0.05, 0.3), 0.0
    model: dict[str, object] = {"diffusion": f"{d} * u", "attraction": f"{k} * distance"}
    towards = centres.mean()
    if rng.random() < 0.5:
        towards, growth = 0.0, round(rng.uniform(-1, 1), 2)
        model = {"diffusion": f"{d} * u", "drift": f"-{k} * C0 * x", "growth": f"{growth} * u"}
    herds = " + ".join(f"exp(-((x - {centre}) / {width})^2 / 2)" for centre in centres)
    initial: dict[str, object] = {"density": f"({herds}) / (2 * {width} * sqrt(2 * pi))", "support": [-4, 4]}

    def exact(nodes: Floats, times: Floats) -> Floats:
        shrinking = np.exp(-k * times)[:, None]
        spread = np.sqrt((width * shrinking) ** 2 + d / k * (1 - shrinking**2))
        shares = [ndtr((nodes - towards - (centre - towards) * shrinking) / spread) for centre in centres]
        return np.mean(shares, axis=0) * np.exp(growth * times)[:, None]

    return Judged(_study(model, initial, {"dx": 0.05, "domain": [-6, 6]}, end), exact)


def travelling_group(rng: np.random.Generator) -> Judged:
    """The steady group of f = k exp(-distance / R) and A = D u² / 2, carried by a drift for up to t = 300."""
    reach, k = _between(rng, 0.3, 1), _between(rng, 0.5, 2)
    d = float(f"{2 * k * reach**2 / _between(rng, 2, 10):.3g}")
    w = math.sqrt(2 * k / d - 1 / reach**2)
    half = (math.pi - math.atan(w * reach)) / w
    end, start = _between(rng, 1, 300), round(rng.uniform(-0.5, 0), 3)
    speed = float(f"{_between(rng, 0.003, 1) / end:.3g}")
    model: dict[str, object] = {"diffusion": f"{d} * u^2 / 2", "attraction": f"{k} * exp(-distance / {reach})"}
    shape = f"max(cos({w} * (x - {start})) - cos({w * half}), 0)"
    initial: dict[str, object] = {"density": shape, "support": [start - half, start + half]}

    def exact(nodes: Floats, times: Floats) -> Floats:
        x = np.clip(nodes - start - speed * times[:, None], -half, half)
        return np.sin(w * x) / w - math.cos(w * half) * x

    domain = [-math.ceil(half + 1), math.ceil(half + 1.5)]
    return Judged(_study(model | {"drift": speed}, initial, {"dx": 0.1, "domain": domain}, end), exact)


def sharp_front(rng: np.random.Generator) -> Judged:
    """The invasion front of g = r u (1 - u) and A = D u² / 2."""
    r, d, start = _between(rng, 0.5, 3), _between(rng, 0.01, 0.1), round(rng.uniform(-0.5, 0.5), 3)
    rate, speed = math.sqrt(r / (2 * d)), math.sqrt(r * d / 2)
    left, end = -math.ceil(15 / rate), float(f"{rng.uniform(0.2, 2) / speed:.3g}")
    model: dict[str, object] = {"diffusion": f"{d} * u^2 / 2", "growth": f"{r} * u * (1 - u)"}
    initial: dict[str, object] = {"density": f"1 - exp({rate} * (x - {start}))", "support": [left, start]}

    def exact(nodes: Floats, times: Floats) -> Floats:
        behind = np.minimum(nodes - start - speed * times[:, None], 0)
        return behind - np.exp(rate * behind) / rate

    return Judged(_study(model, initial, {"dx": 0.05, "domain": [left, 3], "boundary": "walls"}, end), exact)


def papers_equation(rng: np.random.Generator) -> Judged:
    """f = k with a strongly degenerate A and a drift, judged by 3,000 particles."""
    k, a0, uc, end = _between(rng, 0.5, 2), _between(rng, 0.03, 0.2), _between(rng, 0.5, 6), _between(rng, 0.1, 10)
    speed, places = float(f"{_between(rng, 0.003, 0.3) / end:.3g}"), np.sort(rng.uniform(0, 1, 4)).round(3).tolist()
    blocks = [[places[0], places[1] + 0.05, _between(rng, 1, 4)], [places[2], places[3] + 0.05, _between(rng, 1, 4)]]
    diffusion = f"{a0} * max(u - {uc}, 0)"
    model: dict[str, object] = {"diffusion": diffusion, "attraction": k, "drift": speed}
    study = _study(model, {"blocks": blocks}, {"dx": 0.025, "domain": [-0.75, 2]}, end)

    def exact(nodes: Floats, times: Floats) -> Floats:
        same = {"flux": f"{k} * v * (C0 - v) + {speed} * v", "diffusion": diffusion}
        result = gpuagg.run(study | {"model": same, "solver": {"scheme": "lagrangian", "particles": 3000}})
        return np.pad(result["v"].to_numpy()[0], ((0, 0), (1, 0)))

    return Judged(study, exact)


def ring(rng: np.random.Generator) -> Judged:
    """Patterns on a ring, with any of three kernels, a tide and growth, judged by Fourier collocation."""
    length, modes = 6.0, 128
    k, reach, end = _between(rng, 0.1, 0.6), _between(rng, 0.3, 1), _between(rng, 1, 15)
    d, crowding = _between(rng, 0.04, 0.15), _between(rng, 0.02, 0.1)
    tide, r = round(rng.uniform(0, 0.3), 2), round(rng.uniform(0, 0.5), 2) * int(rng.integers(2))
    kernels: dict[str, Callable[[float], float]] = {
        f"exp(-distance / {reach})": lambda s: math.exp(-s / reach),
        f"(distance < {reach})": lambda s: s < reach,
        f"exp(-distance / {reach}) - 1.5 * exp(-(3 * distance / {reach})^2)": lambda s: (
            math.exp(-s / reach) - 1.5 * math.exp(-((3 * s / reach) ** 2))
        ),
    }
    kernel = list(kernels)[rng.integers(3)]
    base, phases, size = 2 * math.pi / length, rng.uniform(0, 6, 3).round(2), _between(rng, 0.003, 0.2)
    model: dict[str, object] = {
        "diffusion": f"{d} * u + {crowding} * u^2",
        "attraction": f"{k} * ({kernel})",
        "drift": f"{tide} * sin({base} * x - time)",
        "growth": f"{r} * u * (1 + cos({base} * x) / 2 - u)",
    }
    waves = " + ".join(f"cos({(n + 1) * base} * x + {phase})" for n, phase in enumerate(phases))
    initial: dict[str, object] = {"density": f"1 + {size} * ({waves})", "support": [0, length]}

    def exact(nodes: Floats, times: Floats) -> Floats:
        x, q = np.arange(modes) * length / modes, base * np.arange(modes // 2 + 1)
        stretches = (0, reach), (reach, length / 2)
        sines = [sum(quad(kernels[kernel], *ends, weight="sin", wvar=w)[0] for ends in stretches) for w in q]

        def rate(time: float, u: Floats) -> Floats:
            c = np.fft.irfft(2j * k * np.array(sines) * np.fft.rfft(u)) + tide * np.sin(base * x - time)
            moving = -1j * q * np.fft.rfft(c * u) - q**2 * np.fft.rfft(d * u + crowding * u**2)
            return np.fft.irfft(moving) + r * u * (1 + np.cos(base * x) / 2 - u)

        start = 1 + size * sum(np.cos((n + 1) * base * x + phase) for n, phase in enumerate(phases))
        u = solve_ivp(rate, (0, end), start, "LSODA", times, rtol=1e-9, atol=1e-11).y.T
        spectrum = np.fft.rfft(u) / modes
        periodic = 2 * (spectrum[:, 1:-1] / (1j * q[1:-1])) @ np.exp(1j * q[1:-1, None] * nodes)
        return (spectrum[:, :1] * nodes + periodic).real

    return Judged(_study(model, initial, {"dx": 0.1, "domain": [0, length], "boundary": "periodic"}, end), exact)


FAMILIES = (ornstein_uhlenbeck, travelling_group, sharp_front, papers_equation, ring)
