"""Fits of the bundled `herds` to synthetic counts: their time, how often their limits hold, and a peer.

The counts come from a hand-written loop of the paper's scheme, which shares nothing with the solver that a fit uses.
"""

import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba
import numpy as np
import xarray as xr
from scipy.optimize import differential_evolution, minimize

import gpuagg
from gpuagg.study.source import bundled_files

SCALE = 250
TIMES, EDGES = np.array([0.1, 0.2, 0.3, 0.4]), np.linspace(0.1, 0.9, 51).round(3)
HERDS, WINDOW = [(0.1, 0.2, 5), (0.6, 0.7, 8), (0.8, 0.9, 7)], (0.08, 0.92)
BOUNDS = [(0.5, 2), (0.02, 0.2), (4, 14)]

# k, a0 and uc. The first gives the bundled counts.
TRUTHS = [(1.2, 0.07, 9.0), (0.8, 0.04, 7.0), (1.6, 0.1, 11.0), (1.0, 0.05, 10.0)]
FINEST = 0.0002

# The peer's grid is the coarsest of these on which its optimum is within so many standard deviations of ours.
GRIDS, SAME_ANSWER = (0.002, 0.001, 0.0008, 0.0005, 0.0004, FINEST), 1.0


@numba.njit(fastmath=True, nogil=True)
def _march(v: np.ndarray, k: float, a0: float, uc: float, dx: float, dt: float, steps: int) -> None:
    """With a total mass of 2, Φ = k (1 - (1 - v)²)."""
    f, per_dx, ratio = np.empty(len(v) - 1), 1 / dx, dt / dx
    for _ in range(steps):
        for j in range(len(f)):
            h = -k * ((1 - min(v[j], 1.0)) ** 2 + (1 - max(v[j + 1], 1.0)) ** 2)
            f[j] = h - a0 * max((v[j + 1] - v[j]) * per_dx - uc, 0.0)
        for j in range(len(f) - 1):
            v[j + 1] -= ratio * (f[j + 1] - f[j])


def mean_counts(parameters: Sequence[float], dx: float) -> np.ndarray:
    """At the largest stable step."""
    (k, a0, uc), x = parameters, np.linspace(*WINDOW, round((WINDOW[1] - WINDOW[0]) / dx) + 1)
    v = np.sum([density * np.clip(x - start, 0, end - start) for start, end, density in HERDS], axis=0)
    masses = []
    for interval in np.diff(TIMES, prepend=0):
        steps = math.ceil(interval * (4 * k / dx + 2 * a0 / dx**2))
        _march(v, k, a0, uc, dx, interval / steps, steps)
        masses.append(np.diff(np.interp(EDGES, x, v)))
    return SCALE * np.maximum(np.concatenate(masses), 0)


def synthetic(means: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    stretches = {"from": np.tile(EDGES[:-1], len(TIMES)), "to": np.tile(EDGES[1:], len(TIMES))}
    return {"time": TIMES.repeat(len(EDGES) - 1), **stretches, "count": np.random.default_rng(seed).poisson(means)}


def _fit(counts: dict[str, np.ndarray] | str) -> tuple[xr.Dataset, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gpuagg.GpuaggWarning)
        found = gpuagg.fit("herds", counts, SCALE, backend="cpu", progress=False)
    return found, [str(warning.message) for warning in caught]


def coverage(data_sets: int) -> None:
    with ThreadPoolExecutor() as pool:
        means = list(pool.map(partial(mean_counts, dx=FINEST), TRUTHS))
    held, seconds, misfits = [], [], 0
    for seed in range(data_sets):
        truth, began = np.array(TRUTHS[seed % len(TRUTHS)]), time.perf_counter()
        found, said = _fit(synthetic(means[seed % len(TRUTHS)], seed))
        seconds.append(time.perf_counter() - began)
        held.append(((found["low"] <= truth) & (truth <= found["high"])).to_numpy())
        misfits += any("does not fit" in message or "not converged" in message for message in said)
    each = ", ".join(
        f"{name} {share:.0%}" for name, share in zip(found["parameter"].data, np.mean(held, 0), strict=True)
    )
    print(
        f"\nover {data_sets} data sets, the limits hold the truth {np.mean(held):.1%} of the time (target 88%): {each}"
    )
    print(f"{misfits} false alarms; a fit takes {np.median(seconds):.1f} s, and at most {max(seconds):.1f} s")


def _cost(counts: np.ndarray, dx: float, parameters: Sequence[float]) -> float:
    """The same likelihood as ours, with its one stray."""
    means = mean_counts(parameters, dx) + 1 / len(counts)
    return float((means - counts * np.log(means)).sum())


def against_peer() -> None:
    command = [sys.executable, "-m", "gpuagg", "fit", "herds", "herds_counts", f"--scale={SCALE}"]
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        seconds.append(time.perf_counter() - began)
    print(f"\ngpuagg fit, the whole process: {seconds[0]:.1f} s, and again {seconds[1]:.1f} s (target 60)")

    _fit("herds_counts")
    began = time.perf_counter()
    found, _ = _fit("herds_counts")
    ours, best, spread = time.perf_counter() - began, found["best"].to_numpy(), found["draws"].std("draw").to_numpy()
    print(f"gpuagg.fit: {ours:.1f} s for {found.attrs['candidates']:,} candidates; best {best.round(4)}")

    for dx in GRIDS:
        cost = partial(_cost, found["observed"].to_numpy(), dx)
        simplex = np.vstack([best, best + np.diag(spread)])
        nearest = minimize(
            cost, best, method="Nelder-Mead", options={"initial_simplex": simplex, "fatol": 0.003, "xatol": 9}
        )
        distance = np.abs((nearest.x - best) / spread).max()
        print(f"by hand at dx = {dx}, the optimum is {distance:.2f} standard deviations away", flush=True)
        if distance <= SAME_ANSWER:
            break

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        began = time.perf_counter()
        # It ends when its candidates are about as good as ours: a looser goal than our own.
        options = {"tol": 0, "atol": 0.1, "polish": False, "updating": "deferred", "workers": pool.map, "rng": 0}
        theirs = differential_evolution(cost, BOUNDS, **options)
        seconds_of_peer = time.perf_counter() - began
    distance = np.abs((theirs.x - best) / spread).max()
    print(f"differential evolution: {seconds_of_peer:.0f} s for {theirs.nfev:,} candidates; {distance:.2f} away")
    print(f"our lead is {seconds_of_peer / ours:.0f} (target 30), and {seconds_of_peer / seconds[1]:.0f} as a command")


def sensitivity() -> None:
    study = gpuagg.Study("herds", {"sweep.sample.base": 20_000, "solver.particles": 30, "grid.dx": 0.01})
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", gpuagg.GpuaggWarning)
        gpuagg.run(study, folder, progress=False)
        began = time.perf_counter()
        found = gpuagg.sensitivity(folder, "peak")
        seconds = time.perf_counter() - began
    print(f"\nindices of {len(study):,} members at {found.sizes['time']} times, from a store: {seconds:.1f} s")


def write_bundled_counts() -> None:
    columns = synthetic(mean_counts(TRUTHS[0], FINEST), 1)
    remarks = (
        "# Synthetic counts, not field data: Poisson draws around a solution of the study herds,\n"
        "# with {} individuals for each unit of mass, at k = {}, a0 = {} and uc = {:g}.\n"
        "# Made by write_bundled_counts in scripts/benchmarks/fitting.py.\n"
    ).format(SCALE, *TRUTHS[0])
    path = bundled_files(".toml")["herds"].with_name("herds_counts.csv")
    np.savetxt(
        path, np.column_stack(list(columns.values())), "%g", ",", header=remarks + ",".join(columns), comments=""
    )
