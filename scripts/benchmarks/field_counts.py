"""Fits to counts as the field gives them: from a census, in clumps, and under two conditions.

The counts come from closed forms: the heat kernel, and the Cole-Hopf solution under attraction.
"""

import time
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import stats
from scipy.special import erf, softmax

import gpuagg

Columns = dict[str, np.ndarray]

_D_RANGE, _GAIN_RANGE = (1, 400), (0.05, 20)


class Fitted(NamedTuple):
    result: xr.Dataset
    said: str

    def holds(self, truths: list[float]) -> np.ndarray:
        return ((self.result["low"] <= truths) & (self.result["high"] >= truths)).to_numpy()

    @property
    def widths(self) -> np.ndarray:
        return (self.result["high"] - self.result["low"]).to_numpy()


def _fit(study: Mapping[str, object], counts: Columns) -> Fitted:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gpuagg.GpuaggWarning)
        result = gpuagg.fit(study, counts, backend="cpu", progress=False)
    return Fitted(result, " ".join(str(warning.message) for warning in caught))


def _stretches(times: list[float], edges: np.ndarray) -> Columns:
    ends = {"from": np.tile(edges[:-1], len(times)), "to": np.tile(edges[1:], len(times))}
    return {"time": np.repeat(times, len(edges) - 1), **ends}


def _released(rows: Columns, diffusivity: np.ndarray | float, height: float) -> np.ndarray:
    """The mass in each stretch, from a block of this height on [-10, 10]."""
    spread = np.sqrt(4 * diffusivity * rows["time"])

    def integral(y: np.ndarray) -> np.ndarray:
        return y * erf(y / spread) + spread / np.sqrt(np.pi) * np.exp(-((y / spread) ** 2))

    left, right = (integral(x + 10) - integral(x - 10) for x in (rows["from"], rows["to"]))
    return np.maximum(height * (right - left) / 2, 1e-12)


def _release(height: float, **changes: object) -> dict[str, object]:
    return {
        "model": {"diffusion": "D * u"},
        "initial": {"blocks": [[-10, 10, height]]},
        "grid": {"dx": 1},
        "time": {"end": 60},
        "sweep": {"sample": {"ranges": {"D": {"loguniform": _D_RANGE}}}},
    } | changes


def _gathered(rows: Columns, k: float) -> np.ndarray:
    """The mass in each stretch for Φ = k v (2 - v) and A = 0.1 u, from the density 2 on [0, 1].

    The speed 2 k (1 - v) obeys Burgers' equation.
    """
    y = np.linspace(-4, 5, 9001)
    integral_of_speed = 2 * k * np.where(y < 0, y, np.where(y > 1, 1 - y, y - y**2))

    def mass_left_of(x: np.ndarray) -> np.ndarray:
        t = np.maximum(rows["time"], 1e-3)[:, None]
        weights = softmax(-(integral_of_speed + (x[:, None] - y) ** 2 / (2 * t)) / 0.2, axis=1)
        return np.where(rows["time"] > 0, weights @ np.clip(2 * y, 0, 2), np.clip(2 * x, 0, 2))

    return np.maximum(mass_left_of(rows["to"]) - mass_left_of(rows["from"]), 0.0)


def _clumped(means: np.ndarray, dispersion: float, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return rng.poisson(means) if dispersion == 1 else rng.negative_binomial(means / (dispersion - 1), 1 / dispersion)


def _width(values: np.ndarray, weights: np.ndarray) -> float:
    """The width of the 95% interval of a posterior on a grid."""
    low, high = np.interp([0.025, 0.975], (np.cumsum(weights) - weights / 2) / weights.sum(), values)
    return float(high - low)


def _report(title: str, held: list[np.ndarray], fits: list[Fitted], exact: list[list[float]] | None = None) -> None:
    names = fits[0].result["parameter"].data
    shares = ", ".join(f"{name} {share:.0%}" for name, share in zip(names, np.mean(held, axis=0), strict=True))
    print(f"{title}: the limits hold {shares} (target 90%)")
    if exact:
        ratios = np.array([fit.widths for fit in fits]) / exact
        print(f"  width over the exact posterior's: {np.median(ratios):.2f}, at most {ratios.max():.2f} (target 1.3)")
    print(f"  {sum('does not fit' in fit.said for fit in fits)} false alarms")


def from_a_census(data_sets: int) -> None:
    rows, truths = _stretches([0, 0.1, 0.2, 0.3], np.linspace(-0.2, 1.2, 15).round(1)), [1.0, 0.6, 1.4]
    study = {
        "model": {"flux": "k * v * (C0 - v)", "diffusion": "0.1 * u"},
        "grid": {"dx": 0.01},
        "time": {"end": 0.3},
        "sweep": {"sample": {"ranges": {"k": {"uniform": [0.1, 4]}}}},
        "fit": {"start": "census", "scale": 50},
    }
    means = [50 * _gathered(rows, k) for k in truths]
    fits = [_fit(study, rows | {"count": _clumped(means[seed % 3], 1, seed)}) for seed in range(data_sets)]
    _report("a census of 100", [fit.holds([truths[seed % 3]]) for seed, fit in enumerate(fits)], fits)
    spread = np.median([fit.result["high"] / fit.result["low"] for fit in fits])
    print(f"  the upper limit is {spread:.2f} times the lower")


def in_clumps(data_sets: int) -> None:
    rows = _stretches([20, 40, 60], np.linspace(-200, 200, 81))
    study, means = _release(1.5, fit={"noise": "negative_binomial"}), _released(rows, 30, 1.5)
    diffusivities, dispersions = np.geomspace(*_D_RANGE, 400), np.geomspace(1.001, 30, 40)[:, None, None]
    shapes = _released(rows, diffusivities[:, None], 1.5) / (dispersions - 1)
    fits, exact = [], []
    for seed in range(data_sets):
        counts = _clumped(means, 3, seed)
        fits.append(_fit(study, rows | {"count": counts}))
        posterior = softmax(stats.nbinom.logpmf(counts, shapes, 1 / dispersions).sum(axis=-1))
        exact.append([_width(diffusivities, posterior.sum(axis=0))])
    _report("three times the variance", [fit.holds([30]) for fit in fits], fits, exact)
    print(f"  the dispersion is {np.median([fit.result.attrs['dispersion'] for fit in fits]):.2f}")


def under_two_conditions(data_sets: int) -> None:
    rows = _stretches([60, 60], np.linspace(-210, 210, 22)) | {"treated": np.repeat([0, 1], 21)}
    ranges = {"D": {"loguniform": _D_RANGE}, "gain": {"loguniform": _GAIN_RANGE}}
    study = _release(3, model={"diffusion": "D * gain^treated * u"}, sweep={"sample": {"ranges": ranges}})
    diffusivities, gains = np.geomspace(*_D_RANGE, 300), np.geomspace(*_GAIN_RANGE, 300)
    on_grid = _released(rows, diffusivities[:, None, None] * gains[:, None] ** rows["treated"], 3)
    fits, exact = [], []
    for seed in range(data_sets):
        counts = _clumped(_released(rows, 45 / 3 ** rows["treated"], 3), 1, seed)
        fits.append(_fit(study, rows | {"count": counts}))
        posterior = softmax((counts * np.log(on_grid) - on_grid).sum(axis=-1))
        exact.append([_width(diffusivities, posterior.sum(axis=1)), _width(gains, posterior.sum(axis=0))])
    _report("two conditions", [fit.holds([45, 1 / 3]) for fit in fits], fits, exact)


def warned_of_clumps(data_sets: int) -> None:
    rows = _stretches([20, 40, 60], np.linspace(-200, 200, 81))
    for dispersion, target in ((2, "at least 80%"), (1, "at most 3%")):
        counts = (_clumped(_released(rows, 30, 1.5), dispersion, seed) for seed in range(data_sets))
        said = [_fit(_release(1.5), rows | {"count": each}).said for each in counts]
        warned, told = (np.mean([words in each for each in said]) for words in ("does not fit", "negative_binomial"))
        print(
            f"Poisson fits at a dispersion of {dispersion}: {warned:.0%} warned (target {target}), {told:.0%} of clumps"
        )


def compare(data_sets: int) -> None:
    parts: list[Callable[[int], None]] = [from_a_census, in_clumps, under_two_conditions, warned_of_clumps]
    print(f"\n{data_sets} data sets each")
    for part in parts:
        began = time.perf_counter()
        part(data_sets)
        print(f"  in {time.perf_counter() - began:.0f} s", flush=True)
