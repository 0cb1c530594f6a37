"""Solutions that share no code with gpuagg: Cole-Hopf on the line and between walls, and central differences.

Each gives v for a row of x and a column of times, from initial data that is a list of blocks [from, to, density].
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import log_ndtr, softmax

Blocks = Sequence[Sequence[float]]
Curve = Callable[[np.ndarray], np.ndarray]


def primitive(blocks: Blocks, x: np.ndarray) -> np.ndarray:
    """v at t = 0."""
    return np.sum([density * np.clip(x - start, 0, end - start) for start, end, density in blocks], axis=0)


def error_of(u: np.ndarray, v: np.ndarray, dx: float) -> float:
    """The L1 distance of u (times, cells) from a reference v on its nodes, over the mass, at the worst time."""
    return float(np.abs(u * dx - np.diff(v)).sum(axis=1).max() / v.max())


def _quadrature(blocks: Blocks, left: float, right: float, panel: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points and weights, on panels of at most this length that end at the blocks' ends."""
    even = np.linspace(left, right, int((right - left) / panel) + 2)
    ends = np.union1d(even, [end for block in blocks for end in block[:2]])
    points, weights = np.polynomial.legendre.leggauss(6)
    lengths = np.diff(ends)[:, None]
    return (ends[:-1, None] + lengths * (points + 1) / 2).ravel(), (lengths * weights / 2).ravel()


class Quadratic(NamedTuple):
    """Φ = pull v (C0 - v) + drift v,  and  A = diffusivity u.

    Φ'(v) obeys Burgers' equation, so it is -2 diffusivity φ_x / φ for a solution φ of the heat equation.
    """

    pull: float
    drift: float
    diffusivity: float
    blocks: Blocks

    @property
    def mass(self) -> float:
        return sum(density * (end - start) for start, end, density in self.blocks)

    def _log_phi(self, x: np.ndarray, drift: float) -> np.ndarray:
        """log φ at t = 0."""
        integral_of_v = sum(
            density * (np.maximum(x - start, 0) ** 2 - np.maximum(x - end, 0) ** 2) / 2
            for start, end, density in self.blocks
        )
        return (2 * self.pull * integral_of_v - (self.pull * self.mass + drift) * x) / (2 * self.diffusivity)

    def on_the_line(self, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        """v is the mean of its initial values, weighted by φ and the heat kernel."""
        rows = [self._mean_of_v(x - self.drift * t, t) if t else primitive(self.blocks, x) for t in times.flat]
        return np.array(rows)

    def _mean_of_v(self, x: np.ndarray, t: float) -> np.ndarray:
        left, right = min(block[0] for block in self.blocks), max(block[1] for block in self.blocks)
        spread, speed = np.sqrt(2 * self.diffusivity * t), self.pull * self.mass
        y, weights = _quadrature(self.blocks, left, right, 1 / (1 / spread + abs(speed) / (2 * self.diffusivity)))
        inside = self._log_phi(y, 0.0) + np.log(weights / (spread * np.sqrt(2 * np.pi)))
        inside = inside - (x[:, None] - y) ** 2 / (2 * spread**2)

        def beyond(end: float, outward: int) -> np.ndarray:
            """Out there, φ is an exponential."""
            distance, rate = outward * (x - end), speed / (2 * self.diffusivity)
            at_end = self._log_phi(np.array(end), 0.0)
            return at_end + rate * distance + (rate * spread) ** 2 / 2 + log_ndtr(distance / spread + rate * spread)

        logs = np.column_stack([beyond(left, -1), inside, beyond(right, 1)])
        return softmax(logs, axis=1) @ np.concatenate([[0.0], primitive(self.blocks, y), [self.mass]])

    def between_walls(self, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Between walls at 0 and 1, from the modes of φ. Both walls need a pull away from them that beats diffusion.

        The sum cancels, so it is right to 1e-6 only while no wall is farther from the mass than 45 decay lengths.
        """
        from_left, from_right = (
            (self.pull * self.mass + side * self.drift) / (2 * self.diffusivity) for side in (1, -1)
        )
        assert min(from_left, from_right) > 3
        fastest = np.sqrt(60 / (self.diffusivity * times[times > 0].min()))
        modes = _robin_modes(from_left, from_right, int(fastest / np.pi) + 3)
        y, weights = _quadrature(self.blocks, 0.0, 1.0, 0.5 / (fastest + from_left + from_right))
        at_y = modes.values(y)
        amplitudes = at_y @ (weights * np.exp(self._log_phi(y, self.drift))) / (at_y**2 @ weights)
        amplitudes = amplitudes * np.exp(self.diffusivity * times * modes.rates)
        speed = -2 * self.diffusivity * (amplitudes @ modes.slopes(x)) / (amplitudes @ modes.values(x))
        v = (self.pull * self.mass + self.drift - speed) / (2 * self.pull)
        return np.where(times > 0, v, primitive(self.blocks, x))


class _Modes(NamedTuple):
    """Each mode is the real part of  left exp(-k x) + right exp(-k (1 - x)).  `rates` are k² less the first one's."""

    k: np.ndarray
    left: np.ndarray
    right: np.ndarray
    rates: np.ndarray

    def values(self, x: np.ndarray) -> np.ndarray:
        return (self.left * np.exp(-self.k * x) + self.right * np.exp(-self.k * (1 - x))).real

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return self._replace(left=-self.k * self.left, right=self.k * self.right).values(x)


def _robin_modes(a: float, b: float, count: int) -> _Modes:
    """The modes with  φ' = -a φ  at 0, and  φ' = b φ  at 1. The first two grow, and the others are waves."""
    middle, half_gap = (a + b) / 2, (a - b) / 2
    rows, offsets = [], []
    for sign in (1, -1):
        # These solve (k - a)(k - b) = (k + a)(k + b) exp(-2k). Their tiny difference is what moves a group.
        offset = 0.0
        for _ in range(200):
            k = middle + offset
            offset = sign * np.sqrt(half_gap**2 + (k + a) * (k + b) * np.exp(-2 * k))
        if offset * half_gap <= 0:
            rows.append((k, np.exp(-k) * (k + a), offset - half_gap))
        else:
            rows.append((k, offset + half_gap, np.exp(-k) * (k + b)))
        offsets.append(offset)
    rates = [0.0, (offsets[1] - offsets[0]) * (2 * middle + sum(offsets))]
    for n in range(2, count + 1):
        wave = brentq(lambda w, n=n: w + np.arctan(a / w) + np.arctan(b / w) - n * np.pi, 1, n * np.pi, xtol=1e-15)
        rows.append((1j * wave, np.exp(-1j * np.arctan(a / wave)), 0.0))
        rates.append(-(wave**2) - (middle + offsets[0]) ** 2)
    k, left, right = np.array(rows, complex).T[..., None]
    return _Modes(k, left, right, np.array(rates))


class Eulerian(NamedTuple):
    """v_t + Φ(v)_x = A(v_x)_x  by central differences and SciPy's BDF. v is fixed at the ends, which are thus walls."""

    flux: Curve
    diffusion: Curve
    blocks: Blocks

    def solve(self, x: np.ndarray, times: np.ndarray, cells: int) -> np.ndarray:
        """From the first x to the last, by Richardson extrapolation from so many cells and twice as many."""
        coarse, fine = (self._solve_on(np.linspace(x[0], x[-1], n + 1), times.ravel())(x) for n in (cells, 2 * cells))
        return np.where(times > 0, (4 * fine - coarse) / 3, primitive(self.blocks, x))

    def _solve_on(self, nodes: np.ndarray, times: np.ndarray) -> CubicSpline:
        start, h = primitive(self.blocks, nodes), nodes[1] - nodes[0]

        def with_ends(inner: np.ndarray) -> np.ndarray:
            return np.concatenate([start[:1], inner, start[-1:]])

        def rate(_: float, inner: np.ndarray) -> np.ndarray:
            v = with_ends(inner)
            phi = self.flux(v)
            return -np.diff((phi[1:] + phi[:-1]) / 2 - self.diffusion(np.diff(v) / h)) / h

        def jacobian(_: float, inner: np.ndarray) -> sparse.spmatrix:
            speed = _slope(self.flux, inner) / (2 * h)
            a = _slope(self.diffusion, np.diff(with_ends(inner)) / h) / h**2
            return sparse.diags([a[1:-1] + speed[:-1], -a[1:] - a[:-1], a[1:-1] - speed[1:]], [-1, 0, 1], format="csc")

        found = solve_ivp(rate, (0, times[-1]), start[1:-1], "BDF", times, jac=jacobian, rtol=1e-8, atol=1e-9)
        assert found.success, found.message
        return CubicSpline(nodes, [with_ends(inner) for inner in found.y.T], axis=1)


def _slope(curve: Curve, points: np.ndarray) -> np.ndarray:
    """By a complex step, which is exact to round-off. The curve must take complex numbers."""
    return curve(points + 1e-30j).imag / 1e-30
