"""Runs that are cut off again and again, right after a checkpoint."""

import random
import time
import warnings

import pytest

import gpuagg
from gpuagg.ensemble import checkpointing
from gpuagg.marching.pacing import CallLength
from gpuagg.store.checkpoint import Checkpoint


class Killed(Exception):
    pass


def in_small_pieces(patch, steps):
    """Short calls, each with a checkpoint; output blocks of one time; and files of a few times each."""
    patch.setattr(CallLength, "next_steps", lambda _, left: left.clip(max=steps))
    patch.setattr(checkpointing, "_LEAST_WORK", 0)
    patch.setattr(checkpointing, "monotonic", time.perf_counter)  # which is fine enough on Windows too
    patch.setattr("gpuagg.schemes.stepping._VALUES_A_BLOCK", 1)
    patch.setattr("gpuagg.store.layout._TIME_CHUNKS", 4)
    patch.setattr("gpuagg.store.layout._SHARD_VALUES", 5000)


def run_until(source, store, backend, checkpoints):
    """The result, or None if it is killed after so many checkpoints."""
    save, left = Checkpoint.save, iter(range(checkpoints - 1))

    def save_and_die(*arguments):
        save(*arguments)
        if next(left, None) is None:
            raise Killed

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patch.setattr(Checkpoint, "save", save_and_die)
        try:
            return gpuagg.run(source, store, backend, workers=1, checkpoint=1e-9).load(), caught
        except Killed:
            return None


def run_with_kills(source, store, backends, most=6):
    """The result, its warnings, and the number of kills. No run gets far, so it ends only if each goes on."""
    rng = random.Random(0)
    for kills in range(200):
        if ended := run_until(source, store, backends[kills % len(backends)], rng.randint(2, most)):
            return ended[0], [str(warning.message) for warning in ended[1]], kills
    raise AssertionError("the runs make no progress")
