"""March a batch: `numpy` and `numba`, behind one small protocol."""
