"""The map as pixels, each with the colour of the nearest member. Its size does not grow with the ensemble."""

import numpy as np
from scipy.spatial import KDTree

from gpuagg.arrays import Floats, Integers
from gpuagg.plot.sweep_axes import SweepAxis

PIXELS = 320


class Raster:
    """The map of these `members`."""

    def __init__(self, x: SweepAxis, y: SweepAxis, members: Integers) -> None:
        self.axes, self._members = (x, y), members
        self._tree = KDTree(self._unit(x.values[members], y.values[members]), balanced_tree=False)

    @property
    def whole(self) -> tuple[float, float, float, float]:
        """The left, right, bottom and top of the whole map."""
        (left, right), (bottom, top) = (axis.edges[[0, -1]].tolist() for axis in self.axes)
        return left, right, bottom, top

    def owners(self, box: tuple[float, float, float, float], pixels: int = PIXELS) -> Integers:
        """The nearest member for each pixel of this part of the map, from the bottom left."""
        low, high = self._unit(np.array(box[:2]), np.array(box[2:]))
        centres = low + (np.arange(pixels)[:, None] + 0.5) / pixels * (high - low)
        return self._members[self._tree.query(np.stack(np.meshgrid(*centres.T), axis=-1))[1]]

    def nearest(self, x: float, y: float) -> int:
        return int(self._members[self._tree.query(self._unit(np.array([x]), np.array([y])))[1][0]])

    def _unit(self, *places: Floats) -> Floats:
        """The points with these values along the two axes, in the unit square."""
        columns = []
        for axis, values in zip(self.axes, places, strict=True):
            low, high = axis.scaled(axis.edges[[0, -1]])
            columns.append((axis.scaled(values) - low) / (high - low))
        return np.column_stack(columns)
