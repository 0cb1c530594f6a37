"""Write one batch's results, into files that no other task touches."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from gpuagg.store.array import Array, Shard
from gpuagg.store.folder import write
from gpuagg.store.lock import Claim

PATIENCE_SECONDS = 5.0


class Destination(NamedTuple):
    claim: Claim
    arrays: dict[str, Array]

    def density(self, member: int, time: int) -> np.ndarray:
        """Read back one profile, without the start-up of Zarr and xarray."""
        array = self.arrays["u"]
        (batch, member), (position, time) = divmod(member, array.shard[0]), divmod(time, array.shard[1])
        with self.claim.folder.reading(array.key(batch, position), ahead=False) as file:
            return array.row(file, member, time)[: array.shape[2]]


class BatchWriter(ExitStack):
    """A context. Left by an error, it discards the files that are not complete."""

    def __init__(self, destination: Destination, members: range) -> None:
        super().__init__()
        self._claim, self._arrays = destination
        self._claim.require(PATIENCE_SECONDS)
        self._batch = members.start // self._arrays["u"].shard[0]
        self._shards: dict[str, Shard] = {}

    def add_times(self, first: int, histories: Mapping[str, np.ndarray]) -> None:
        """One chunk's worth of saved times, in order, for every variable that has a time."""
        density = self._arrays["u"]
        position, offset = divmod(first, density.shard[1])
        for name, values in histories.items():
            if array := self._arrays.get(name):
                if not offset:
                    file = self.enter_context(self._claim.folder.writing(array.key(self._batch, position)))
                    self._shards[name] = Shard(array, file)
                self._shards[name].add(offset * array.chunks_in_shard[1] // array.shard[1], values)
        if first + histories["u"].shape[1] == min((position + 1) * density.shard[1], density.shape[1]):
            self._claim.require()
            for shard in self._shards.values():
                shard.finish()
            self.close()

    def finish(self, totals: Mapping[str, np.ndarray]) -> None:
        """The variables with one value a member. Status is the last of them."""
        for name, array in self._arrays.items():
            if name in totals:
                write(self._claim.folder, array.key(self._batch), array.encode(totals[name]))
