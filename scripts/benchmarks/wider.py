"""Finite volumes beside the scripts that one would write instead, and their errors under a tolerance.

The case is a swarm with f = exp(-distance) / 2 and A = u³ / 3, of density 0.25 on [-12, 12], up to t = 100.
"""

import statistics
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import gpuagg
from benchmarks.timing import take_turns
from benchmarks.wider_models import FAMILIES, Judged
from gpuagg.arrays import Floats

LENGTH, END = 26.0, 100.0
TARGETS = {"NumPy script": 100, "hand-written Numba": 1.5}
TOLERANCES = (1e-2, 1e-3)

# The models from this seed on are not those on which the estimate of the error was tried out.
SEED = 1000

# On a fine grid, NumPy is timed for so many steps, and that is scaled up.
_MOST_NUMPY_STEPS = 20_000

# A sweep of so many members is timed too.
_SWEPT_CELLS, _MEMBERS = 400, 64


def ours(cells: int, members: int = 1) -> Floats:
    """The first member's last u. The others have slightly shorter ranges, so that they share no work with it."""
    study = {
        "model": {"attraction": "exp(-distance / R) / 2", "diffusion": "u^3 / 3"},
        "initial": {"blocks": [[-12, 12, 0.25]]},
        "grid": {"dx": LENGTH / cells, "domain": [-13, 13]},
        "time": {"end": END, "save": 2},
        "sweep": {"grid": {"R": 1 - 1e-6 * np.arange(members)}},
    }
    return gpuagg.run(study, workers=1, progress=False)["u"].to_numpy()[0, -1]


def _start(cells: int) -> tuple[Floats, Floats]:
    """u at t = 0, and the speed that a unit density in cell i makes at edge e, at the position e - i + cells - 1."""
    nodes = np.linspace(-13, 13, cells + 1)
    weights = -np.diff(np.exp(-(nodes + 13))) / 2
    return 0.25 * np.diff(np.clip(nodes, -12, 12)) * cells / LENGTH, np.concatenate([weights[::-1], -weights])


def _right_hand_side(cells: int) -> Callable[[Floats], tuple[Floats, float]]:
    """u -> (du/dt, the longest step), with the convolution by the FFT."""
    from scipy import fft

    dx, size = LENGTH / cells, fft.next_fast_len(2 * cells, real=True)
    kernel = fft.rfft(_start(cells)[1], size)

    def rate(u: Floats) -> tuple[Floats, float]:
        c = fft.irfft(fft.rfft(u, size) * kernel, size)[cells : 2 * cells - 1]
        rises = np.diff(u)
        behind, ahead, half_slope = rises[:-1], rises[1:], np.zeros(cells)
        least = np.minimum(np.minimum(np.abs(behind), np.abs(ahead)), np.abs(behind + ahead) / 4)
        half_slope[1:-1] = np.where(behind * ahead > 0, np.sign(behind) * least, 0.0)
        flux = np.zeros(cells + 1)
        carried = np.maximum(c, 0) * (u + half_slope)[:-1] + np.minimum(c, 0) * (u - half_slope)[1:]
        flux[1:-1] = carried - np.diff(u * u * u) / (3 * dx)
        return -np.diff(flux) / dx, 0.45 / (np.abs(c).max() / dx + u.max() ** 2 / dx**2)

    return rate


def numpy_script(cells: int, most_steps: float = np.inf) -> Floats:
    """Heun's method, with the FFT at each stage."""
    rate, u, time, steps = _right_hand_side(cells), _start(cells)[0], 0.0, 0
    while time < END and steps < most_steps:
        change, longest = rate(u)
        dt = min(longest, END - time)
        first = u + dt * change
        u, time, steps = (u + first + dt * rate(first)[0]) / 2, time + dt, steps + 1
    return u


def scipy_bdf(cells: int) -> Floats:
    """The same right-hand side under `solve_ivp`. Its Jacobian is dense; a banded one makes it far slower still."""
    from scipy.integrate import solve_ivp

    rate = _right_hand_side(cells)
    found = solve_ivp(lambda _, u: rate(u)[0], (0, END), _start(cells)[0], "BDF", rtol=1e-3, atol=1e-5)
    return found.y[:, -1]


def numba_loop() -> Callable[[int], tuple[Floats, int]]:
    """cells -> (u, steps). The convolution is taken once for every half cell of travel, and extrapolated in between."""
    import numba

    @numba.njit(fastmath=True)
    def euler(u: Floats, c: Floats, dt: float, dx: float, work: Floats, new: Floats) -> None:
        half_slope, flux, cells = work[0], work[1], len(u)
        for j in range(cells - 2):
            behind, ahead = u[j + 1] - u[j], u[j + 2] - u[j + 1]
            central = (behind + ahead) / 4
            half_slope[j + 1] = max(min(behind, ahead, central), 0.0) + min(max(behind, ahead, central), 0.0)
        for j in range(cells - 1):
            left, right = u[j], u[j + 1]
            carried = max(c[j], 0.0) * (left + half_slope[j]) + min(c[j], 0.0) * (right - half_slope[j + 1])
            flux[j + 1] = carried - (right * right * right - left * left * left) / (3 * dx)
        for j in range(cells):
            new[j] = u[j] - dt / dx * (flux[j + 1] - flux[j])

    @numba.njit(fastmath=True)
    def march(u: Floats, mirrored: Floats, dx: float) -> int:
        cells, time, then, due, steps, fastest = len(u), 0.0, 0.0, 0.0, 0, 0.0
        work, first, second = np.zeros((2, cells + 1)), np.empty(cells), np.empty(cells)
        known, rate, c = np.zeros(cells - 1), np.zeros(cells - 1), np.empty(cells - 1)
        longest = 0.0
        while time < END:
            if time >= due:
                for e in range(cells - 1):
                    weights, speed = mirrored[cells - 1 - e :], 0.0
                    for i in range(cells):
                        speed += weights[i] * u[i]
                    rate[e] = (speed - known[e]) / (time - then) if time > 0 else 0.0
                    known[e] = speed
                fastest = np.abs(known).max()
                then, due, longest = time, time + 0.5 * dx / fastest, 0.45 / (fastest / dx + u.max() ** 2 / dx**2)
            dt = min(longest, END - time)
            for e in range(cells - 1):
                c[e] = known[e] + (time + dt / 2 - then) * rate[e]
            euler(u, c, dt, dx, work, first)
            euler(first, c, dt, dx, work, second)
            for j in range(cells):
                u[j] = (u[j] + second[j]) / 2
            time, steps = time + dt, steps + 1
        return steps

    def solve(cells: int) -> tuple[Floats, int]:
        u, weights = _start(cells)
        return u, march(u, weights[::-1].copy(), LENGTH / cells)

    solve(50)
    return solve


def _distance(u: Floats, finer: Floats) -> float:
    exact = np.diff(
        np.interp(np.linspace(0, 1, len(u) + 1), np.linspace(0, 1, len(finer) + 1), np.append(0, finer.cumsum()))
    )
    return float(np.abs(u / u.sum() - exact / exact.sum()).sum())


def against_peers(rounds: int) -> None:
    """Whole runs of one member, warm. The errors are against the Numba loop on 3,200 cells."""
    loop = numba_loop()
    reference = loop(3200)[0]
    ours(200)
    for cells in (400, 1600):
        steps = loop(cells)[1]
        solvers: dict[str, Callable[[], Floats]] = {
            "gpuagg": partial(ours, cells),
            "hand-written Numba": lambda cells=cells: loop(cells)[0],  # type: ignore[misc]
            "NumPy script": partial(numpy_script, cells, _MOST_NUMPY_STEPS),
        }
        seconds, results = take_turns(solvers, rounds)
        if cells == _SWEPT_CELLS:
            sweeps, _ = take_turns({"sweep": partial(ours, cells, _MEMBERS)}, rounds)
            each = {"gpuagg": [whole / _MEMBERS for whole in sweeps["sweep"]]}
            _report(f"{cells:,} cells, each member of {_MEMBERS}", seconds | each, results, reference)
        if steps > _MOST_NUMPY_STEPS:
            seconds["NumPy script"] = [each * steps / _MOST_NUMPY_STEPS for each in seconds["NumPy script"]]
            del results["NumPy script"]
        _report(f"{cells:,} cells", seconds, results, reference)

    cells = next(cells for cells in range(600, 1700, 100) if _distance(ours(cells), reference) <= 1e-3)
    seconds, results = take_turns({"gpuagg": partial(ours, cells), "SciPy's BDF": partial(scipy_bdf, cells)}, 1)
    _report(f"{cells:,} cells, the fewest on which gpuagg's error is 1e-3", seconds, results, reference)


def _report(title: str, seconds: dict[str, list[float]], results: dict[str, Floats], reference: Floats) -> None:
    print(f"\n{title}\n{'':20}{'seconds':>9}{'our lead':>10}{'range':>16}{'target':>8}{'error':>10}")
    for label, times in seconds.items():
        ratios = [theirs / own for theirs, own in zip(times, seconds["gpuagg"], strict=True)]
        error = f"{_distance(results[label], reference):.1e}" if label in results else "scaled"
        print(
            f"{label:20}{statistics.median(times):9.3f}{statistics.median(ratios):10.2f}"
            f"{f'{min(ratios):.2f} to {max(ratios):.2f}':>16}{TARGETS.get(label, ''):>8}{error:>10}",
            flush=True,
        )


def _excess(family: Callable[[np.random.Generator], Judged], tolerance: float, seed: int) -> float:
    """One model's error over the tolerance, or NaN if it is not done."""
    model = family(np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpuagg.GpuaggWarning)
        result = gpuagg.run(model.study | {"solver": {"tolerance": tolerance}}, progress=False).isel(member=0)
        if result["status"] != 1:
            return np.nan
        return float(model.errors(*(result[name].to_numpy() for name in ("u", "x", "time"))).max() / tolerance)


def within_tolerance(models: int) -> None:
    print(f"\n{'models':20}{'tolerance':>10}{'done':>6}{'not done':>10}{'% within':>10}{'worst error / tolerance':>25}")
    with ProcessPoolExecutor() as pool:
        for tolerance in TOLERANCES:
            for family in FAMILIES:
                seeds = range(SEED, SEED + models // len(FAMILIES))
                excess = np.array(list(pool.map(partial(_excess, family, tolerance), seeds)))
                done = excess[~np.isnan(excess)]
                print(
                    f"{family.__name__:20}{tolerance:10.0e}{len(done):6}{len(excess) - len(done):10}"
                    f"{100 * np.mean(done <= 1):10.1f}{done.max():25.2f}",
                    flush=True,
                )
