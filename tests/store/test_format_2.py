"""`format_2.zarr` is never written again: every later release must open it, resume it and reuse it."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import gpuagg
from tests.support.stores import facts

KEPT = Path(__file__).parent / "format_2.zarr"

# The mass drifts against a wall, and ends as an exponential.
STUDY = {
    "model": {"flux": "c * v", "diffusion": "0.1 * u"},
    "initial": {"blocks": [[0, 1, 1]]},
    "grid": {"dx": 0.125, "domain": [0, 1], "boundary": "walls"},
    "time": {"end": 20, "save": 3},
    "solver": {"tolerance": 1e-3},
    "output": {"variables": ["peak", "group_speed"]},
    "sweep": {"grid": {"c": [0.5, -1]}},
}


def assert_as_written(opened):
    rate = np.array([5, 10])
    assert opened["status"].to_numpy().tolist() == [1, 1]
    np.testing.assert_allclose(opened["peak"][:, -1], np.expm1(-rate / 8) / np.expm1(-rate) * 8, rtol=1e-3)


def test_it_opens_whole_and_gives_its_histories():
    assert_as_written(gpuagg.open(KEPT))
    assert_as_written(gpuagg.history(KEPT, [0, 1]))
    found = facts(KEPT)
    assert (found["format_version"], found["done"], "damage" in found) == (2, 2, False)


def test_it_is_resumed(tmp_path):
    store = shutil.copytree(KEPT, tmp_path / "out.zarr")
    (store / "peak/c.1.0").unlink()
    with pytest.warns(gpuagg.GpuaggWarning, match="peak/c.1.0 is missing"):
        assert_as_written(gpuagg.run(STUDY, store, "numpy"))
    assert "damage" not in facts(store)


def test_it_is_reused(monkeypatch):
    monkeypatch.delattr("gpuagg.ensemble.solve.assemble")
    assert_as_written(gpuagg.run(STUDY, backend="numpy", reuse=KEPT))
