"""The CPU backends, through `gpuagg.run` with its checks and planning, beside hand-written peers on one core."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np

import gpuagg
from benchmarks.timing import DX, report, take_turns, threshold_sweep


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


def compare(name: str, changes: dict[str, Any], members: int, rounds: int) -> None:
    study, thresholds = threshold_sweep(members, changes)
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

    print(f"\n{name}: {members} members, {start.shape[1]:,} cells, {steps:,} steps; median of {rounds}")
    report(*take_turns(solvers, rounds), "numba backend", start.size * steps, {})
