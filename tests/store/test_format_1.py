"""`format_1.zarr` is never written again: every later release must open it and resume it."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import gpuagg
from tests.support.stores import facts

KEPT = Path(__file__).parent / "format_1.zarr"

# A block of density 1 on [0, 1] drifts at the speed c; the third member's A decreases.
STUDY = {
    "model": {"flux": "c * v", "diffusion": "(1 - c) * max(u - 5, 0) - (c > 1) * u"},
    "initial": {"blocks": [[0, 1, 1]]},
    "grid": {"dx": 0.125},
    "time": {"end": 0.25, "save": 3},
    "sweep": {"grid": {"c": [0, 0.5, 2]}},
}


def assert_as_written(opened):
    assert opened["status"].to_numpy().tolist() == [1, 1, 5]
    assert opened["c"].to_numpy().tolist() == [0, 0.5, 2]
    u, x = opened["u"].to_numpy(), opened["x"].to_numpy()
    np.testing.assert_allclose(u[0], np.tile((x > 0) & (x < 1), (3, 1)), atol=1e-14)
    np.testing.assert_allclose(u[1] @ x * 0.125, 0.5 + 0.5 * np.array([0, 0.125, 0.25]), atol=1e-14)
    assert np.isnan(u[2]).all()


def test_it_opens_whole():
    assert_as_written(gpuagg.open(KEPT))
    found = facts(KEPT)
    assert (found["format_version"], found["done"], found["failed"], "damage" in found) == (1, 2, 1, False)


def test_it_is_resumed(tmp_path):
    store = shutil.copytree(KEPT, tmp_path / "out.zarr")
    for name in ("status/c.1", "u/c.1.0.0"):
        (store / name).unlink()
    with pytest.warns(gpuagg.GpuaggWarning, match="1 of 3 members failed"):
        assert_as_written(gpuagg.run(STUDY, store, "numpy"))
    assert "damage" not in facts(store)
