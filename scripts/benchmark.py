"""Time the backends and two hand-written peers on one core, each as a ratio to the NumPy backend.

All take the same steps of Example 1's model on the same 1,000 cells, in float64, and their results are
compared. The backends are timed through `gpuagg.run`, with its checks and planning, once compiled.
"""

import argparse
import os
import platform
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np

import gpuagg

DX = 0.001

# In the first case only the two edge cells are empty, and the run is too short to empty more than a few.
CASES: dict[str, dict[str, Any]] = {
    "mass in every cell": {"initial.blocks": [[DX, 1 - DX, 2 / (1 - 2 * DX)]], "time.end": 0.005, "time.mu": 0.1},
    "Example 1's data to t = 0.5": {},
}

# The peers keep no carry, so they drift from the scheme's exact result by about 1e-8.
LARGEST_DIFFERENCE = 1e-7


def numpy_peer(v: np.ndarray, thresholds: np.ndarray, ratio: float, steps: int) -> None:
    uc = thresholds[:, None]
    for _ in range(steps):
        left, right = v[:, :-1], v[:, 1:]
        f = -((1 - np.minimum(left, 1)) ** 2) - (1 - np.maximum(right, 1)) ** 2
        f -= 0.1 * np.maximum((right - left) * (1 / DX) - uc, 0)
        v[:, 1:-1] -= ratio * (f[:, 1:] - f[:, :-1])


@numba.njit(fastmath=True)
def numba_peer(all_v: np.ndarray, thresholds: np.ndarray, ratio: float, steps: int) -> None:
    f = np.empty(all_v.shape[1] - 1)
    for i in range(len(all_v)):
        v, uc = all_v[i], thresholds[i]
        for _ in range(steps):
            for j in range(len(f)):
                h = -((1 - min(v[j], 1.0)) ** 2) - (1 - max(v[j + 1], 1.0)) ** 2
                f[j] = h - 0.1 * max((v[j + 1] - v[j]) * (1 / DX) - uc, 0.0)
            for j in range(len(f) - 1):
                v[j + 1] -= ratio * (f[j + 1] - f[j])


def with_backend(study: gpuagg.Study, backend: str) -> np.ndarray:
    return gpuagg.run(study, backend=backend, workers=1)["u"].to_numpy()[:, -1]


def with_peer(peer: Callable[..., None], start: np.ndarray, thresholds: np.ndarray, dt: float, steps: int) -> Any:
    v = np.pad(np.cumsum(start, axis=1) * DX, ((0, 0), (1, 0)))
    peer(v, thresholds, dt / DX, steps)
    return np.diff(v) / DX


def compare(name: str, members: int, rounds: int) -> None:
    thresholds = np.linspace(9, 11, members)
    shared = {"model.diffusion": "0.1 * max(u - uc, 0)", "grid.domain": [0, 1], "time.save": 2}
    study = gpuagg.Study("example1", {**shared, "sweep.grid.uc": thresholds, **CASES[name]})
    result = gpuagg.run(study, backend="numba")  # compiles
    (steps,), (dt,) = set(result["steps"].values.tolist()), set(result["dt"].values.tolist())
    start = result["u"].to_numpy()[:, 0]
    with_peer(numba_peer, start, thresholds, dt, 1)
    solvers = {
        "numpy backend": partial(with_backend, study, "numpy"),
        "hand-written NumPy": partial(with_peer, numpy_peer, start, thresholds, dt, steps),
        "hand-written Numba": partial(with_peer, numba_peer, start, thresholds, dt, steps),
        "numba backend": partial(with_backend, study, "numba"),
    }

    # The solvers take turns, so that a busy spell on the machine falls on all of them.
    seconds: dict[str, list[float]] = {label: [] for label in solvers}
    finals = {}
    for _ in range(rounds):
        for label, solve in solvers.items():
            began = time.perf_counter()
            finals[label] = solve()
            seconds[label].append(time.perf_counter() - began)

    print(f"\n{name}: {members} members, {start.shape[1]:,} cells, {steps:,} steps; median of {rounds}")
    print(f"{'':20}{'seconds':>9}{'10^9 cell steps/s':>19}{'ratio':>8}{'range':>16}{'distance in u':>15}")
    for label, times in seconds.items():
        ratios = [reference / own for reference, own in zip(seconds["numpy backend"], times, strict=True)]
        median, distance = statistics.median(times), np.abs(finals[label] - finals["numpy backend"]).max()
        print(
            f"{label:20}{median:9.2f}{start.size * steps / median / 1e9:19.3f}{statistics.median(ratios):8.1f}"
            f"{f'{min(ratios):.1f} to {max(ratios):.1f}':>16}{distance:15.1e}"
        )
        if not distance <= LARGEST_DIFFERENCE:
            raise SystemExit(f"{label} does not agree with the numpy backend")


def processor() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    return next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=8)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print(f"{processor()}; Python {platform.python_version()}, NumPy {np.__version__}, Numba {numba.__version__}")
    for name in CASES:
        compare(name, options.members, options.rounds)


if __name__ == "__main__":
    main()
