"""Write one batch's results, into files that no other task touches."""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from typing import BinaryIO, NamedTuple

import numpy as np

from gpuagg.arrays import State
from gpuagg.store.array import Array, Shard
from gpuagg.store.folder import write
from gpuagg.store.lock import Claim

PATIENCE_SECONDS = 5.0


class Destination(NamedTuple):
    claim: Claim
    arrays: dict[str, Array]
    identity: str

    def batch_of(self, members: range) -> int:
        return members.start // self.arrays["status"].shard[0]

    def density(self, member: int, time: int) -> np.ndarray:
        """Read back one profile, without the start-up of Zarr and xarray."""
        array = self.arrays["u"]
        (batch, member), (position, time) = divmod(member, array.shard[0]), divmod(time, array.shard[1])
        return array.row(partial(self.claim.folder.part, array.key(batch, position)), member, time)[: array.shape[2]]


class BatchWriter(ExitStack):
    """The writer of one batch, as a context. If an error ends that, the files that are not complete are discarded."""

    def __init__(self, destination: Destination, members: range) -> None:
        super().__init__()
        self._claim, self._arrays, self._batch = destination.claim, destination.arrays, destination.batch_of(members)
        self._claim.require(PATIENCE_SECONDS)
        self._histories = [array for array in self._arrays.values() if array.chunk]

        # The files that are open, and their position along the time.
        self._shards: dict[str, Shard] = {}
        self._position = 0

    def add_times(self, first: int, histories: Mapping[str, np.ndarray]) -> None:
        """Write the next whole chunks of saved times, for every variable that has a time."""
        for array in self._histories[:1]:
            size = array.shard[1] // array.chunks_in_shard[1]
            for start in range(0, histories[array.name].shape[1], size):
                self._add_chunks(first + start, {name: h[:, start : start + size] for name, h in histories.items()})

    def finish(self, totals: Mapping[str, np.ndarray]) -> None:
        """Write the variables that have one value a member, with the status last."""
        for name, array in self._arrays.items():
            if name in totals:
                write(self._claim.folder, array.key(self._batch), array.encode(totals[name]))

    @property
    def open_files(self) -> dict[str, BinaryIO]:
        return {self._arrays[name].key(self._batch, self._position): shard.file for name, shard in self._shards.items()}

    def state(self) -> State:
        """What a checkpoint must keep, beside the bytes of the `open_files`."""
        indices = {f"index of {name}": shard.index for name, shard in self._shards.items()}
        return {"position": np.array(self._position), **indices}

    def can_restore(self, state: State) -> bool:
        """Whether the files that were complete by then are still intact."""
        folder, positions = self._claim.folder, range(int(state["position"]))
        try:
            return all(
                array.is_intact(partial(folder.part, array.key(self._batch, position)))
                for array in self._histories
                for position in positions
            )
        except FileNotFoundError:
            return False

    def restore(self, state: State) -> None:
        """Go on from a checkpoint's state. The `open_files` are then still to be filled."""
        self._position = int(state["position"])
        for array in self._histories:
            if (index := state.get(f"index of {array.name}")) is not None:
                self._open(array).index = index

    def _open(self, array: Array) -> Shard:
        if array.name not in self._shards:
            file = self.enter_context(self._claim.folder.writing(array.key(self._batch, self._position)))
            self._shards[array.name] = Shard(array, file)
        return self._shards[array.name]

    def _add_chunks(self, first: int, histories: Mapping[str, np.ndarray]) -> None:
        (_, times, *_), (_, in_shard, *_) = self._histories[0].shape, self._histories[0].shard
        for array in self._histories:
            self._open(array).add(first % in_shard * array.chunks_in_shard[1] // in_shard, histories[array.name])
        if first + histories[self._histories[0].name].shape[1] == min((self._position + 1) * in_shard, times):
            self._claim.require()
            for shard in self._shards.values():
                shard.finish()
            self.close()
            self._shards, self._position = {}, self._position + 1
