"""Studies whose exact solution is known, each as its v(x, t)."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import beta, betainc, erf

from .references import Quadratic, error_of, primitive

# v(x, t), for a row of x and a column of t.
Primitive = Callable[[np.ndarray, np.ndarray], np.ndarray]

_HERDS = [[0.1, 0.2, 5], [0.6, 0.7, 8], [0.8, 0.9, 7]]
_THRESHOLD = "0.1 * max(u - 10, 0)"


class ClosedForm(NamedTuple):
    study: dict[str, Any]
    v: Primitive

    def error(self, result: xr.Dataset) -> float:
        """Of its first member: the L1 distance over the mass, at the worst saved time."""
        dx, x = self.study["grid"]["dx"], result["x"].to_numpy()
        nodes = np.append(x, x[-1] + dx) - dx / 2
        return error_of(result["u"].data[0], _on_nodes(self.v, tuple(nodes), tuple(result["time"].to_numpy())), dx)


@lru_cache(maxsize=1)
def _on_nodes(v: Primitive, nodes: tuple[float, ...], times: tuple[float, ...]) -> np.ndarray:
    return v(np.array(nodes), np.array(times)[:, None])


def study_of(flux: str, diffusion: str, initial: dict[str, Any], dx: float, times: list[float]) -> dict[str, Any]:
    model = {"flux": flux, "diffusion": diffusion}
    return {"model": model, "initial": initial, "grid": {"dx": dx}, "time": {"end": times[-1], "save": times}}


def heat(diffusivity: float, drift: float) -> ClosedForm:
    def v(x: np.ndarray, t: np.ndarray) -> np.ndarray:
        def ramp(y: np.ndarray) -> np.ndarray:
            z = (y - drift * t) / (length := np.sqrt(4 * diffusivity * t))
            return length / 2 * (z * (1 + erf(z)) + np.exp(-(z**2)) / np.sqrt(np.pi))

        return np.sum([density * (ramp(x - start) - ramp(x - end)) for start, end, density in _HERDS], axis=0)

    return ClosedForm(study_of(f"{drift} * v", f"{diffusivity} * u", {"blocks": _HERDS}, 0.004, [0.001, 0.03, 0.2]), v)


def burgers(diffusivity: float) -> ClosedForm:
    """Φ'(v) = 2 - 2 v obeys Burgers' equation, which the Cole-Hopf transform solves."""
    study = study_of("v * (2 - v)", f"{diffusivity} * u", {"blocks": _HERDS}, 0.004, [0.02, 0.2, 0.4])
    return ClosedForm(study, Quadratic(1, 0, diffusivity, _HERDS).on_the_line)


def barenblatt(m: float) -> ClosedForm:
    """From its profile at t = 1, scaled to a radius of 1."""
    power, rate = 1 / (m - 1), 2 * m * (m + 1) / (m - 1)
    initial = {"density": f"max(1 - x^2, 0)^{power!r}", "support": [-1, 1]}

    def v(x: np.ndarray, t: np.ndarray) -> np.ndarray:
        share = np.clip((1 + x * (1 + rate * t) ** (-1 / (m + 1))) / 2, 0, 1)
        return beta(0.5, power + 1) * betainc(power + 1, power + 1, share)

    return ClosedForm(study_of("0", f"u^{m}", initial, 0.01, [0.01, 0.1, 1]), v)


def fan() -> ClosedForm:
    """A convex Φ spreads a block evenly."""
    study = study_of("(v - 1)^2", _THRESHOLD, {"blocks": [[0, 0.4, 5]]}, 0.001, [0.1, 0.5, 1])
    return ClosedForm(study, lambda x, t: np.clip(1 + (x - 0.2) * 5 / (1 + 10 * t), 0, 2))


def split() -> ClosedForm:
    """A convex kink tears a block in two."""
    study = study_of("abs(v - 0.7)", _THRESHOLD, {"blocks": [[0, 0.4, 5]]}, 0.001, [0.01234, 0.5])
    return ClosedForm(study, lambda x, t: primitive([[0, 0.14, 5]], x + t) + primitive([[0.14, 0.4, 5]], x - t))


def travelling_group(drift: float) -> ClosedForm:
    """The end of Example 1."""
    study = study_of(f"{drift} * v - (1 - v)^2", _THRESHOLD, {"blocks": _HERDS}, 0.001, [1, 2])
    return ClosedForm(study, lambda x, t: np.clip(1 + 2**0.5 * np.tanh(10 * 2**0.5 * (x - 0.595 - drift * t)), 0, 2))


CLOSED_FORMS = {
    "heat, D = 0.01": heat(0.01, 0),
    "heat, D = 0.2, drifting": heat(0.2, 3),
    "Burgers, D = 0.02": burgers(0.02),
    "Burgers, D = 0.1": burgers(0.1),
    "Barenblatt, m = 1.5": barenblatt(1.5),
    "Barenblatt, m = 2": barenblatt(2),
    "Barenblatt, m = 3": barenblatt(3),
    "fan": fan(),
    "split": split(),
    "group at rest": travelling_group(0),
    "travelling group": travelling_group(3),
}
