import numpy as np

import gpuagg


def share_of_the_discretisation_error(name, backend, dx):
    """float32's L1 distance from float64 over that of float64 from a grid twice as fine, at the worst saved time.

    For a first-order scheme the latter is about half of the error.
    """
    double = gpuagg.run(gpuagg.Study(name, {"grid.dx": dx, "time.save": 6}), backend=backend)
    study = double.attrs["study"]
    single = gpuagg.run(gpuagg.Study(study, {"solver.precision": "float32"}), backend=backend)
    fine = gpuagg.run(gpuagg.Study(study, {"grid.dx": dx / 2}), backend="cpu")
    single, double, fine = (result["u"].to_numpy()[0, 1:] for result in (single, double, fine))
    error = np.abs(np.repeat(double, 2, axis=1) - fine).sum(axis=1) / 2
    share = (np.abs(single - double).sum(axis=1) / error).max()
    print(f"{name} at dx = {dx}: {share:.1e}")
    assert share > 0
    return share
