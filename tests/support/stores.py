"""A small ensemble of 16 batches for the command line, and ways to look at a store."""

import json
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import gpuagg
from tests.support.commands import command

CHANGES = {
    "grid.dx": 0.02,
    "time.end": 0.02,
    "time.save": 2,
    "sweep.grid.a0": [0.05, 0.2],
    "sweep.grid.uc": [*range(4, 20)],
}
SMALL = ["threshold", "--backend", "numpy", *(f"--set={key}={value}" for key, value in CHANGES.items())]

# Its second member would take hours.
ENDLESS = [
    "threshold",
    "--backend=numpy",
    "--workers=2",
    "--set=grid.dx=0.01",
    "--set=sweep.grid={uc=[9], a0=[0.01, 1e4]}",
]


def small_batches(patch):
    """As if each member took seconds."""
    patch.setattr("gpuagg.ensemble.batching.LARGEST_BATCH", 2)


@cache
def unbroken():
    return gpuagg.run(gpuagg.Study("threshold", CHANGES), backend="numpy", workers=1)


def run_small(store, *options):
    with pytest.MonkeyPatch.context() as patch:
        small_batches(patch)
        return command("run", *SMALL, "-o", store, "--workers=2", *options)


def facts(store):
    return json.loads(command("info", store, "--json").stdout)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def done_members_are_right(store):
    """Their number, as plain xarray sees them."""
    seen = xr.open_zarr(store, chunks=None)[["u", "group_mass", "steps", "status"]]
    done = np.flatnonzero(seen["status"].to_numpy())
    xr.testing.assert_equal(seen.isel(member=done), unbroken()[list(seen)].isel(member=done))
    return len(done)


@cache
def _unbroken_files():
    with tempfile.TemporaryDirectory() as folder:
        assert run_small(folder).exit_code == 0
        assert done_members_are_right(folder) == 32
        return contents(Path(folder))


def contents(folder):
    return {path.relative_to(folder): data for path, data in snapshot(folder).items()}


def assert_whole(store):
    """Byte for byte, with no other file."""
    assert contents(store) == _unbroken_files()
