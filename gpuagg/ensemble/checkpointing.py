"""When a task saves its batch's state, and whether it can go on from one."""

import hashlib
import math
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

import numpy as np

import gpuagg
from gpuagg.arrays import State
from gpuagg.errors import GpuaggError
from gpuagg.store.checkpoint import Checkpoint
from gpuagg.store.writer import BatchWriter, Destination

USUAL_SECONDS = 60.0

# However short the interval, the march gets so many times as long as a checkpoint takes.
_LEAST_WORK = 4


def checked_interval(seconds: object) -> float:
    if seconds is None:
        return math.inf
    if isinstance(seconds, bool) or not isinstance(seconds, int | float | np.integer | np.floating) or not seconds > 0:
        raise GpuaggError(f"checkpoint must be a positive number of seconds, or inf for none, not {seconds!r}.")
    return float(seconds)


class Checkpointer:
    """A checkpoint serves only the same store, the same release, and a task with the same `facts`."""

    def __init__(
        self, destination: Destination, members: range, writer: BatchWriter, seconds: float, facts: object
    ) -> None:
        signature = repr((destination.identity, gpuagg.__version__, members, facts))
        digest = hashlib.sha256(signature.encode()).hexdigest()
        self._checkpoint = Checkpoint(destination.claim, destination.batch_of(members), digest)
        self._writer, self._seconds, self._due = writer, seconds, monotonic() + seconds

    def resume(self) -> State | None:
        """The writer goes on from the checkpoint, if there is one. Returns the state for the rest."""
        state = self._checkpoint.load()
        if state is None or not self._writer.can_restore(state):
            self._checkpoint.delete()
            return None
        self._writer.restore(state)
        self._checkpoint.refill(self._writer.open_files)
        return state

    def save_if_due(self, state: Callable[[], State]) -> None:
        if (began := monotonic()) < self._due:
            return
        self._save(state)
        ended = monotonic()
        self._due = ended + max(self._seconds, _LEAST_WORK * (ended - began))

    def save_before_stopping(self, state: Callable[[], State]) -> None:
        """Save now, unless checkpoints are off. A failure only loses that work, and must not hide why the run stops."""
        if math.isfinite(self._seconds):
            with suppress(OSError):
                self._save(state)

    def _save(self, state: Callable[[], State]) -> None:
        self._checkpoint.save({**state(), **self._writer.state()}, self._writer.open_files)

    def delete(self) -> None:
        self._checkpoint.delete()
