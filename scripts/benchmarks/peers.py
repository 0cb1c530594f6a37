"""Example 1's model, as the best users of other tools would write it. Each takes v (members, nodes) through `steps`."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np

Peer = Callable[[np.ndarray, np.ndarray, float, float, int], np.ndarray]


def flux(xp: Any, v: Any, uc: Any, dx: float) -> Any:
    left, right = v[..., :-1], v[..., 1:]
    h = -((1 - xp.minimum(left, 1)) ** 2) - (1 - xp.maximum(right, 1)) ** 2
    return h - 0.1 * xp.maximum((right - left) * (1 / dx) - uc, 0)


def with_arrays(xp: Any, v: np.ndarray, thresholds: np.ndarray, dx: float, dt: float, steps: int) -> np.ndarray:
    """NumPy or CuPy."""
    state, uc = xp.array(v), xp.array(thresholds[:, None])
    for _ in range(steps):
        f = flux(xp, state, uc, dx)
        state[:, 1:-1] -= (dt / dx) * (f[:, 1:] - f[:, :-1])
    return state if xp is np else state.get()


@numba.njit(fastmath=True)
def with_numba(start: np.ndarray, thresholds: np.ndarray, dx: float, dt: float, steps: int) -> np.ndarray:
    all_v, f, per_dx, ratio = start.copy(), np.empty(start.shape[1] - 1), 1 / dx, dt / dx
    for i in range(len(all_v)):
        v, uc = all_v[i], thresholds[i]
        for _ in range(steps):
            for j in range(len(f)):
                h = -((1 - min(v[j], 1.0)) ** 2) - (1 - max(v[j + 1], 1.0)) ** 2
                f[j] = h - 0.1 * max((v[j + 1] - v[j]) * per_dx - uc, 0.0)
            for j in range(len(f) - 1):
                v[j + 1] -= ratio * (f[j + 1] - f[j])
    return all_v


@numba.njit(fastmath=True)
def with_numba_cosine(start: np.ndarray, thresholds: np.ndarray, dx: float, dt: float, steps: int) -> np.ndarray:
    """Example 4's model, with one cosine a node. Φ rises from -1 to 0 from each even v, and falls from each odd one."""
    all_v, f, per_dx, ratio = start.copy(), np.empty(start.shape[1] - 1), 1 / dx, dt / dx
    plus, minus = np.empty(start.shape[1]), np.empty(start.shape[1])
    for i in range(len(all_v)):
        v, uc = all_v[i], thresholds[i]
        for _ in range(steps):
            for j in range(len(v)):
                phi, piece = -0.5 * (math.cos(math.pi * v[j]) + 1), int(v[j])
                minus[j] = (phi if piece & 1 else 0.0) - (piece >> 1)
                plus[j] = phi - minus[j]
            for j in range(len(f)):
                f[j] = plus[j] + minus[j + 1] - 0.1 * max((v[j + 1] - v[j]) * per_dx - uc, 0.0)
            for j in range(len(f) - 1):
                v[j + 1] -= ratio * (f[j + 1] - f[j])
    return all_v


def numba_loop(split: Callable[[float], tuple[float, float]], diffusion: Callable[[float], float], costly: bool) -> Any:
    """For one member of any model, in place. A `costly` Φ is evaluated once a node, in a pass of its own."""

    @numba.njit(fastmath=True)
    def loop(v: np.ndarray, dx: float, dt: float, steps: int) -> None:
        plus, minus, f, per_dx, ratio = np.empty(len(v)), np.empty(len(v)), np.empty(len(v) - 1), 1 / dx, dt / dx
        for _ in range(steps):
            if costly:
                for j in range(len(v)):
                    plus[j], minus[j] = split(v[j])
            for j in range(len(f)):
                h = plus[j] + minus[j + 1] if costly else split(v[j])[0] + split(v[j + 1])[1]
                f[j] = h - diffusion((v[j + 1] - v[j]) * per_dx)
            for j in range(len(f) - 1):
                v[j + 1] -= ratio * (f[j + 1] - f[j])

    return loop


@cache
def _jax(batching: str, dx: float, dt: float, steps: int) -> Callable[..., Any]:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def one(v: Any, uc: Any) -> Any:
        return jax.lax.fori_loop(0, steps, lambda _, v: v - dt / dx * jnp.pad(jnp.diff(flux(jnp, v, uc, dx)), 1), v)

    return jax.jit(jax.vmap(one) if batching == "vmap" else lambda *rows: jax.lax.map(lambda row: one(*row), rows))


def with_jax(batching: str, v: np.ndarray, thresholds: np.ndarray, dx: float, dt: float, steps: int) -> np.ndarray:
    return np.asarray(_jax(batching, dx, dt, steps)(v, thresholds))


@cache
def _devito(nodes: int, dx: float, dt: float) -> tuple[Any, Any]:
    import devito

    devito.configuration["log-level"] = "ERROR"
    grid = devito.Grid((nodes,), dtype=np.float64)
    (x,), uc = grid.dimensions, devito.Constant(name="uc", dtype=np.float64)
    v, f = devito.TimeFunction(name="v", grid=grid), devito.Function(name="f", grid=grid)
    right, inner = v.subs(x, x + x.spacing), devito.SubDimension.middle("xi", x, 1, 1)
    h = -((1 - devito.Min(v, 1)) ** 2) - (1 - devito.Max(right, 1)) ** 2
    update = devito.Eq(v.forward, v - dt / dx * (f - f.subs(x, x - x.spacing))).subs(x, inner)
    return devito.Operator([devito.Eq(f, h - 0.1 * devito.Max((right - v) * (1 / dx) - uc, 0)), update]), v


def with_devito(start: np.ndarray, thresholds: np.ndarray, dx: float, dt: float, steps: int) -> np.ndarray:
    """One member at a time, which keeps it in the cache."""
    (operator, v), result = _devito(start.shape[1], dx, dt), np.empty_like(start)
    for i, uc in enumerate(thresholds):
        v.data[:] = start[i]
        operator.apply(time_m=0, time_M=steps - 1, uc=uc)
        result[i] = v.data[steps % 2]
    return result


@cache
def _py_pde(nodes: int, dx: float, dt: float) -> tuple[Any, Any]:
    import pde

    # The threshold rides in the last cell, so that all members share one compilation.
    @numba.njit(fastmath=True)
    def rate(v: np.ndarray, t: float) -> np.ndarray:
        f, result, uc = np.empty(nodes - 1), np.zeros(nodes + 1), v[nodes]
        for j in range(nodes - 1):
            h = -((1 - min(v[j], 1.0)) ** 2) - (1 - max(v[j + 1], 1.0)) ** 2
            f[j] = h - 0.1 * max((v[j + 1] - v[j]) * (1 / dx) - uc, 0.0)
        for j in range(nodes - 2):
            result[j + 1] = (f[j] - f[j + 1]) * (1 / dx)
        return result

    class Aggregation(pde.PDEBase):
        def evolution_rate(self, state: Any, t: float = 0) -> Any:
            return pde.ScalarField(state.grid, rate(state.data, t))

        def make_evolution_rate(self, state: Any, backend: Any) -> Any:
            return rate

    state = pde.ScalarField(pde.UnitGrid([nodes + 1]))
    return pde.EulerSolver(Aggregation(), backend="numba").make_stepper(state, dt), state


def with_py_pde(start: np.ndarray, thresholds: np.ndarray, dx: float, dt: float, steps: int) -> np.ndarray:
    (stepper, state), result = _py_pde(start.shape[1], dx, dt), np.empty_like(start)
    for i, uc in enumerate(thresholds):
        state.data[:] = np.append(start[i], uc)
        stepper(state, 0.0, steps * dt)
        result[i] = state.data[:-1]
    return result
