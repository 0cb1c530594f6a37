"""A small ensemble of 16 batches for the command line, and ways to look at a store."""

import json
from functools import cache

import numpy as np
import pytest
import xarray as xr

import gpuagg
from tests.support.commands import command

CHANGES = {
    "grid.dx": 0.02,
    "time.end": 0.02,
    "time.save": 5,
    "sweep.grid.a0": [0.05, 0.2],
    "sweep.grid.uc": [*range(4, 20)],
}
SMALL = ["threshold", "--backend", "numpy", *(f"--set={key}={value}" for key, value in CHANGES.items())]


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
    seen = xr.open_zarr(store, chunks=None)
    done = np.flatnonzero(seen["status"].to_numpy())
    xr.testing.assert_equal(seen.isel(member=done), unbroken()[list(seen)].isel(member=done))
    return len(done)


def assert_whole(store):
    xr.testing.assert_identical(gpuagg.open(store), unbroken())
