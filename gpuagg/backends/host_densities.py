"""The densities that a run keeps for the next, in this machine's memory."""

import math
import tempfile

import numpy as np

from gpuagg.arrays import Floats

# An array with more values is in a temporary file.
VALUES_IN_MEMORY = 2**24


class HostDensities:
    """`Densities` that are an array, the `values`."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self.values = large_zeros(shape)

    def fetch(self) -> Floats:
        return self.values

    def put(self, values: Floats) -> None:
        self.values[:] = values


def large_zeros(shape: tuple[int, int, int]) -> Floats:
    """An array of zeros, which is in a temporary file if it is large."""
    if math.prod(shape) <= VALUES_IN_MEMORY:
        return np.zeros(shape)
    with tempfile.TemporaryFile() as file:
        # Written, because a mapped file that finds the disk full ends the process without an error.
        row = bytes(8 * shape[2])
        for _ in range(shape[0] * shape[1]):
            file.write(row)
        file.flush()
        return np.asarray(np.memmap(file, np.float64, "r+", shape=shape))
