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
        self._batch = members.start // self._arrays["status"].shard[0]
        self._shards: dict[str, Shard] = {}

    def add_times(self, first: int, histories: Mapping[str, np.ndarray]) -> None:
        """Whole chunks of saved times, in order, for every variable that has a time. All have the same cuts."""
        if arrays := [self._arrays[name] for name in histories if name in self._arrays]:
            size = arrays[0].shard[1] // arrays[0].chunks_in_shard[1]
            for start in range(0, histories[arrays[0].name].shape[1], size):
                self._add_chunks(
                    first + start, arrays, {name: h[:, start : start + size] for name, h in histories.items()}
                )

    def _add_chunks(self, first: int, arrays: list[Array], histories: Mapping[str, np.ndarray]) -> None:
        (_, times, *_), (_, in_shard, *_) = arrays[0].shape, arrays[0].shard
        position, offset = divmod(first, in_shard)
        for array in arrays:
            if not offset:
                file = self.enter_context(self._claim.folder.writing(array.key(self._batch, position)))
                self._shards[array.name] = Shard(array, file)
            self._shards[array.name].add(offset * array.chunks_in_shard[1] // in_shard, histories[array.name])
        if first + histories[arrays[0].name].shape[1] == min((position + 1) * in_shard, times):
            self._claim.require()
            for shard in self._shards.values():
                shard.finish()
            self.close()

    def finish(self, totals: Mapping[str, np.ndarray]) -> None:
        """The variables with one value a member. Status is the last of them."""
        for name, array in self._arrays.items():
            if name in totals:
                write(self._claim.folder, array.key(self._batch), array.encode(totals[name]))
