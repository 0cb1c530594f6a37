"""Time to a given accuracy: the scheme in mass coordinates against a hand-written loop of the paper's scheme."""

import math
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numba
import numpy as np
import xarray as xr

import gpuagg
from benchmarks import peers
from gpuagg.analysis.errors import distances
from gpuagg.api.running import Means, RunOptions, solve_study
from gpuagg.api.study import checked
from gpuagg.model.grid import Grid
from gpuagg.store.dataset import grid_of

END, FINEST, MEMBERS = 0.25, 0.0002, 256
GRIDS = (0.004, 0.002, 0.001, 0.0005, FINEST)
PARTICLES = (12, 25, 50, 100, 200, 280, 400, 560, 800, 1130, 1600, 2260, 3200)
_STATES, _UPDATES_TIMED = 10, 10**9

# At least four times those that are compared with them.
REFERENCE_PARTICLES = {1: 3200, 2: 3200, 3: 6400, 4: 12_800, 5: 12_800, 6: 12_800}


class Example(NamedTuple):
    """`split` gives Φ₊ and Φ₋ up to constants. `window` just holds the mass until `END`."""

    split: Callable[[float], tuple[float, float]]
    diffusion: Callable[[float], float]
    speed: float
    diffusivity: float
    window: tuple[float, float]


def _cosine(turns: int) -> Callable[[float], tuple[float, float]]:
    @numba.njit(fastmath=True, inline="always")
    def split(v: float) -> tuple[float, float]:
        phi, piece = -0.5 * (math.cos(turns * math.pi * v) + 1), int(turns * v)
        minus = (phi if piece & 1 else 0.0) - (piece >> 1)
        return phi - minus, minus

    return split


_wave = _cosine(1)
_jit = numba.njit(fastmath=True, inline="always")
_parabola = _jit(lambda v: (-((1 - min(v, 1.0)) ** 2), -((1 - max(v, 1.0)) ** 2)))
_threshold = _jit(lambda u: 0.1 * max(u - 10, 0.0))
EXAMPLES = {
    1: Example(_parabola, _threshold, 2, 0.1, (0.09, 0.91)),
    2: Example(
        _jit(lambda v: (-((1 - min(v, 1.0)) ** 8), -((1 - max(v, 1.0)) ** 2))), _threshold, 8, 0.1, (0.09, 0.91)
    ),
    3: Example(_parabola, _jit(lambda u: 0.05 * (min(u, 5.0) + max(u - 10, 0.0))), 2, 0.05, (-0.2, 1.2)),
    4: Example(_wave, _threshold, math.pi / 2, 0.1, (0.04, 1.02)),
    5: Example(_jit(lambda v: _wave(v) if v < 2 else ((v - 2) ** 2, -1.0)), _threshold, 9, 0.1, (0.1, 3.3)),
    6: Example(_cosine(2), _threshold, math.pi, 0.1, (0.09, 0.91)),
}


def _study(number: int, changes: dict[str, Any]) -> gpuagg.Study:
    return gpuagg.Study(f"example{number}", {"time.end": END, "time.save": [END], "grid.dx": FINEST, **changes})


def _error(u: np.ndarray, grid: Grid, reference: xr.Dataset) -> float:
    return float(distances(u, grid, reference["u"].data[0, 0], grid_of(reference))[0])


def _by_hand(number: int, reference: xr.Dataset) -> list[tuple[float, float]]:
    """Seconds and error on each grid, at the largest stable step.

    A long run is timed for a share of its steps, from states all along it. Our kernel gives those, and its end.
    """
    example, points = EXAMPLES[number], []
    loop = peers.numba_loop(example.split, example.diffusion, costly=number > 3)
    loop(np.zeros(3), 1.0, 1.0, 1)
    for dx in GRIDS:
        steps = math.ceil(END * (2 * example.speed / dx + 2 * example.diffusivity / dx**2))
        changes = {"grid.dx": dx, "time.save": _STATES + 1, "time.mu": END / steps / dx**2, "output.variables": ["u"]}
        result = solve_study(checked(_study(number, changes)), RunOptions(means=Means("cpu"), estimates_error=False))
        grid, window = grid_of(result), Grid.covering(*example.window, dx)
        nodes = np.clip(window.first - grid.first + np.arange(window.cells + 1), 0, grid.cells)
        timed = min(math.ceil(steps / _STATES), _UPDATES_TIMED // (_STATES * window.cells))
        began = perf_counter()
        for v in np.pad(result["v"].to_numpy()[0, :-1], ((0, 0), (1, 0))):
            loop(v[nodes], dx, END / steps, timed)
        seconds = (perf_counter() - began) * steps / (_STATES * timed)
        points.append((seconds, _error(result["u"].data[0, -1], grid, reference)))
    return points


def _in_mass_coordinates(number: int, reference: xr.Dataset, enough: float) -> list[tuple[float, float]]:
    """Seconds a member through `gpuagg.run`, and the error of the example itself, until that is low `enough`."""
    # The members differ by up to a tenth in the strength of A. The first is the example.
    diffusion, points = _study(number, {}).to_dict()["model"]["diffusion"], []
    sweep = {"model.diffusion": f"k * ({diffusion})", "sweep.grid.k": np.linspace(1, 1.1, MEMBERS)}
    for particles in PARTICLES:
        study = _study(number, sweep | {"solver": {"scheme": "lagrangian", "particles": particles}})
        gpuagg.run(
            gpuagg.Study(study.to_dict(), {"sweep.grid.k": [1] * 8, "solver.particles": 100}),
            backend="cpu",
            workers=1,
        )
        began = perf_counter()
        result = gpuagg.run(study, backend="cpu", workers=1)
        points.append(((perf_counter() - began) / MEMBERS, _error(result["u"].data[0, 0], grid_of(result), reference)))
        if points[-1][1] <= enough and particles >= 200:
            break
    return points


def compare(figure_path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9, 5.4), 110, layout="constrained")
    print(f"\nto t = {END}: example, error and seconds by hand at dx = {FINEST}, particles, error, seconds, ratio")
    for number, axes in zip(EXAMPLES, figure.subplots(2, 3, sharex=True, sharey=True).flat, strict=True):
        reference = gpuagg.run(
            _study(number, {"solver": {"scheme": "lagrangian", "particles": REFERENCE_PARTICLES[number]}}),
            backend="cpu",
        )
        by_hand = _by_hand(number, reference)
        seconds, error = by_hand[-1]
        ours = _in_mass_coordinates(number, reference, error)
        # The fewest particles from which on the error stays as low.
        k = min(max((i + 1 for i, point in enumerate(ours) if point[1] > error), default=0), len(ours) - 1)
        theirs = f"{number:2}{error:9.4f}{seconds:8.1f}"
        print(f"{theirs}{PARTICLES[k]:7}{ours[k][1]:9.4f}{ours[k][0]:9.4f}{seconds / ours[k][0]:9,.0f}", flush=True)
        axes.loglog(*np.transpose(by_hand), "s-", markersize=4, label="the paper's scheme, by hand")
        axes.loglog(*np.transpose(ours), "o-", markersize=4, label="lagrangian")
        axes.axhline(error, color="0.6", linewidth=0.7, linestyle=":")
        axes.set_title(f"Example {number}", fontsize="medium")
    figure.axes[0].legend(frameon=False, fontsize="small")
    figure.supxlabel("seconds a member", fontsize="medium")
    figure.supylabel("$L^1$ error of $u$", fontsize="medium")
    figure.savefig(figure_path)
