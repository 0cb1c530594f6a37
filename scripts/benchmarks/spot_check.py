"""Does the estimated error of a run without a tolerance find the worst member? On random sweeps, against Cole-Hopf."""

import logging
import math
import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from logging.handlers import BufferingHandler
from typing import NamedTuple

import numpy as np
import xarray as xr

import gpuagg

from .references import Blocks, Quadratic, error_of

_PARAMETERS = ("k", "c", "D", "h")


class RandomSweep(NamedTuple):
    """Over the pull k, the drift c, the diffusivity D, and a factor h on the density of the `blocks`."""

    study: dict[str, dict[str, object]]
    blocks: Blocks

    def errors(self, result: xr.Dataset) -> np.ndarray:
        """Each member's true error."""
        dx, x = result.attrs["study"]["grid"]["dx"], result["x"].to_numpy()
        nodes, times = np.append(x, x[-1] + dx) - dx / 2, result["time"].to_numpy()[:, None]
        values = {**result.attrs["study"]["parameters"], **{name: result[name].data for name in result.attrs["swept"]}}
        members = np.broadcast(*(values[name] for name in _PARAMETERS))
        errors = []
        for u, (k, c, diffusivity, h) in zip(result["u"].data, members, strict=True):
            model = Quadratic(k, c, diffusivity, [[start, end, h * density] for start, end, density in self.blocks])
            errors.append(error_of(u, model.on_the_line(nodes, times), dx))
        return np.array(errors)


def random_sweep(seed: int) -> RandomSweep:
    """A grid or a sample of 4 to about 400 members. A fifth of the sweeps have given particles."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 4))
    starts = np.sort(rng.choice(8, count, replace=False)) / 8 + rng.uniform(0, 0.02, count)
    blocks = np.column_stack([starts, starts + rng.uniform(0.04, 0.1, count), rng.uniform(2, 9, count)]).tolist()
    ranges = {
        "k": [rng.uniform(-1.5, 0.2), rng.uniform(0.3, 1.5)],
        "c": [rng.uniform(-3, 0), rng.uniform(0, 3)],
        "D": [10 ** rng.uniform(-2.7, -2), 10 ** rng.uniform(-1.7, -1)],
        "h": [rng.uniform(0.3, 0.8), rng.uniform(1, 1.5)],
    }
    others = rng.permutation(["c", "D", "h"])[: rng.integers(1, 4)].tolist()
    swept, members = ["k", *others], round(4 * 100 ** rng.random())
    fixed = {"c": 0.0, "D": math.sqrt(math.prod(ranges["D"])), "h": 1.0}
    sweep: dict[str, object]
    if rng.random() < 0.5:
        size = max(round(members ** (1 / len(swept))), 2)
        sweep = {"grid": {name: {"geomspace" if name == "D" else "linspace": [*ranges[name], size]} for name in swept}}
    else:
        laws = {name: {"loguniform" if name == "D" else "uniform": ranges[name]} for name in swept}
        sweep = {"sample": {"members": members, "seed": seed, "ranges": laws}}
    study: dict[str, dict[str, object]] = {
        "model": {"flux": "k * v * (C0 - v) + c * v", "diffusion": "D * u"},
        "parameters": {name: value for name, value in fixed.items() if name not in swept},
        "initial": {"blocks": [[start, end, f"h * {density!r}"] for start, end, density in blocks]},
        "grid": {"dx": float(rng.choice([0.004, 0.005, 0.01]))},
        "time": {"end": rng.uniform(0.1, 0.8), "save": int(rng.choice([2, 3, 6]))},
        "solver": {"scheme": "lagrangian", "particles": int(rng.choice([30, 60, 120]))} if rng.random() < 0.2 else {},
        "sweep": sweep,
    }
    return RandomSweep(study, blocks)


def with_estimate(study: dict[str, dict[str, object]]) -> tuple[xr.Dataset, float]:
    """A run's result, and the error that its closing sentence gives."""
    log, heard = logging.getLogger("gpuagg"), BufferingHandler(100)
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(heard)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gpuagg.GpuaggWarning)
            result = gpuagg.run(study, workers=1)
    finally:
        log.removeHandler(heard)
        log.setLevel(level)
    percent = re.search(r"estimated error is ([\d.]+)%", heard.buffer[-1].getMessage())
    return result, float(percent[1]) / 100 if percent else math.nan


def _over_the_worst(seed: int) -> tuple[float, float]:
    """The estimate over the true worst error: with u stored, and with only the number of groups."""
    sweep = random_sweep(seed)
    result, estimate = with_estimate(sweep.study)
    _, without_u = with_estimate(sweep.study | {"output": {"variables": ["groups"]}})
    worst = sweep.errors(result).max()
    return estimate / worst, without_u / worst


def compare(sweeps: int, first_seed: int = 2026) -> None:
    with ProcessPoolExecutor() as pool:
        ratios = np.array(list(pool.map(_over_the_worst, range(first_seed, first_seed + sweeps))))
    print(f"\nEstimate over the true worst error, in {sweeps} sweeps: at least 2/3, least, median, largest")
    for label, column in zip(("u stored", "u not stored"), ratios.T, strict=True):
        spread = "".join(f"{ratio:8.2f}" for ratio in np.quantile(column, [0, 0.5, 1]))
        print(f"{label:14}{np.count_nonzero(column >= 2 / 3):6}{spread}")
