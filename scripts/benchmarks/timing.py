"""Time solvers in turns, compare their results, and print the ratios."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import gpuagg

DX = 0.001

# In the first case only the two edge cells are empty, and the run is too short to empty more than a few.
CASES: dict[str, dict[str, Any]] = {
    "mass in every cell": {"initial.blocks": [[DX, 1 - DX, 2 / (1 - 2 * DX)]], "time.end": 0.02, "time.mu": 0.1},
    "Example 1's data to t = 0.5": {},
}

# The peers keep no carry, so they drift from the scheme's exact result: by 1e-8 at dx = 0.001, and as 1 / dx^2.
LARGEST_DIFFERENCE = 1e-7


FEW: dict[str, object] = {"output.variables": ["peak", "groups"]}


def threshold_grid(members: int, strengths: int = 64) -> dict[str, object]:
    """The change to the bundled `threshold` that gives it so many members over the same ranges."""
    return {
        "sweep.grid": {"uc": {"linspace": [6, 14, members // strengths]}, "a0": {"geomspace": [0.02, 0.2, strengths]}}
    }


def threshold_sweep(members: int, changes: Mapping[str, Any]) -> tuple[gpuagg.Study, np.ndarray]:
    thresholds = np.linspace(9, 11, members)
    shared = {"model.diffusion": "0.1 * max(u - uc, 0)", "grid.domain": [0, 1], "time.save": 2}
    return gpuagg.Study("example1", {**shared, "sweep.grid.uc": thresholds, **changes}), thresholds


def take_turns(solvers: Mapping[str, Callable[[], Any]], rounds: int) -> tuple[dict[str, list[float]], dict[str, Any]]:
    """The seconds and the result of each. In turns, a busy spell on the machine falls on all of them."""
    seconds: dict[str, list[float]] = {label: [] for label in solvers}
    results = {}
    for _ in range(rounds):
        for label, solve in solvers.items():
            began = time.perf_counter()
            results[label] = solve()
            seconds[label].append(time.perf_counter() - began)
    return seconds, results


def report(
    seconds: Mapping[str, list[float]],
    results: Mapping[str, Any],
    ours: str,
    updates: int,
    targets: Mapping[str, float],
    dx: float = DX,
) -> None:
    print(f"{'':20}{'seconds':>9}{'10^9 updates/s':>16}{'our lead':>10}{'range':>16}{'target':>8}{'distance':>10}")
    for label, times in seconds.items():
        ratios = [theirs / own for theirs, own in zip(times, seconds[ours], strict=True)]
        median, distance = statistics.median(times), np.abs(results[label] - results[ours]).max()
        print(
            f"{label:20}{median:9.2f}{updates / median / 1e9:16.3f}{statistics.median(ratios):10.2f}"
            f"{f'{min(ratios):.2f} to {max(ratios):.2f}':>16}{targets.get(label, ''):>8}{distance:10.1e}",
            flush=True,
        )
        if not distance <= LARGEST_DIFFERENCE * (DX / dx) ** 2:
            raise SystemExit(f"{label} does not agree with {ours}")
