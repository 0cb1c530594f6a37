"""The axes of a map of the ensemble."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from gpuagg.arrays import Floats


class SweepAxis(NamedTuple):
    name: str
    values: Floats
    levels: Floats
    logarithmic: bool

    @classmethod
    def of(cls, result: xr.Dataset, name: str) -> "SweepAxis":
        """The axis of one parameter. It is logarithmic if that spreads the values clearly more evenly."""
        values = result[name].to_numpy().astype(float)
        levels = np.unique(values)
        logarithmic = (
            len(levels) > 2 and levels[0] > 0 and _unevenness(np.log(levels)) < 0.5 * _unevenness(levels) - 0.01
        )
        return cls(name, values, levels, bool(logarithmic))

    def scaled(self, values: Floats) -> Floats:
        return np.log10(values) if self.logarithmic else values

    def unscaled(self, values: Floats) -> Floats:
        return 10**values if self.logarithmic else values

    @property
    def edges(self) -> Floats:
        """The edges of the bands around the levels."""
        levels = self.scaled(self.levels)
        if len(levels) == 1:
            return levels[0] + np.array([-0.5, 0.5]) * (abs(levels[0]) or 1)
        padded = np.r_[2 * levels[0] - levels[1], levels, 2 * levels[-1] - levels[-2]]
        return self.unscaled((padded[1:] + padded[:-1]) / 2)


def _unevenness(levels: Floats) -> float:
    return float(np.abs((levels - levels[0]) / np.ptp(levels) - np.linspace(0, 1, len(levels))).mean())


def default_parameters(result: xr.Dataset) -> list[str]:
    """The two parameters with the most values, in the study's order; or `member` if none varies."""
    counts = {name: len(np.unique(result[name])) for name in result.attrs["swept"]}
    most = sorted((name for name in counts if counts[name] > 1), key=lambda name: -counts[name])[:2]
    return [name for name in counts if name in most] or ["member"]
