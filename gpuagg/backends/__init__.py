"""March a batch: `numpy`, `numba` and `cupy`, behind one small protocol."""
