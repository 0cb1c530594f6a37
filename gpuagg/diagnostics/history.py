"""From the tables of a history, as they come, to its diagnostics and integrals."""

from collections.abc import Collection

import numpy as np

from gpuagg.arrays import Floats, State, evenly
from gpuagg.diagnostics.borders import BorderFlux
from gpuagg.diagnostics.catalogue import DIAGNOSTICS
from gpuagg.diagnostics.definition import History, Measured
from gpuagg.diagnostics.request import Request

_MOST_TIMES_SAMPLED = 128


class Diagnoser:
    """Works out the diagnostics among `names`, and the request's integrals, for the members of a batch.

    Only the paper's equation has a `flux`.
    """

    def __init__(self, request: Request, names: Collection[str], times: Floats, flux: BorderFlux | None) -> None:
        self._request = request
        self._times = times
        self._flux = flux
        own_names = set(names) - set(request.integrals.names)
        self._diagnostics = [diagnostic for name, diagnostic in DIAGNOSTICS.items() if name in own_names]
        self._sampled_times = evenly(len(times), _MOST_TIMES_SAMPLED)
        self._samples: dict[str, list[Floats]] = {name: [] for each in self._diagnostics for name in each.sampled}
        self._last: Measured = {}

    def add_times(self, first: int, table: Floats) -> dict[str, Floats]:
        """The variables that have a time, from the next part of the table (members, times, row)."""
        measured, found = self._request.measured(table), self._request.integrated(table)
        for diagnostic in self._diagnostics:
            if diagnostic.is_measured:
                found[diagnostic.name] = measured[diagnostic.name]
            elif diagnostic.at_each_time:
                found[diagnostic.name] = diagnostic.at_each_time(measured, self._flux)
        if self._samples:
            positions = self._sampled_times - first
            within = positions[(positions >= 0) & (positions < table.shape[1])]
            for name, samples in self._samples.items():
                samples += [measured[name][:, i].astype(np.float32) for i in within]
            self._last = self._request.measured(table[:, -1].copy())
        return found

    def totals(self) -> dict[str, Floats]:
        """The variables that have no time, after the last part."""
        history = History(self._times[self._sampled_times], self._samples, self._last)
        return {each.name: each.from_history(history, self._flux) for each in self._diagnostics if each.from_history}

    def state(self) -> State:
        """What a checkpoint must keep. None is taken after the last part."""
        return {f"samples of {name}": np.array(samples) for name, samples in self._samples.items()}

    def restore(self, state: State) -> None:
        self._samples = {name: list(state[f"samples of {name}"]) for name in self._samples}
