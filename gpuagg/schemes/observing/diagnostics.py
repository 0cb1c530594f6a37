"""From the tables of a history, as they come, to the diagnostics."""

from collections.abc import Collection

import numpy as np

from gpuagg.arrays import Floats, State, evenly
from gpuagg.schemes.observing.borders import BorderFlux, Borders
from gpuagg.schemes.observing.request import Request
from gpuagg.schemes.observing.settling import LastState, settling_time

_SHAPES_KEPT = 128


class Diagnoser:
    """Works out the diagnostics among `names` for the members of a batch."""

    def __init__(self, request: Request, names: Collection[str], times: Floats, flux: BorderFlux) -> None:
        self._request, self._names, self._times, self._flux = request, names, times, flux
        self._kept = evenly(len(times), _SHAPES_KEPT)
        self._shapes: list[Floats] = []

    def add_times(self, first: int, table: Floats) -> dict[str, Floats]:
        """Those that have a time, for the next part of the table (members, times, row)."""
        fields = self._request.fields(table)
        found = {name: values for name, values in fields.items() if name in self._names}
        if "group_speed" in self._names:
            found["group_speed"] = self._speeds(fields)
        if "settling_time" in self._names:
            kept = self._kept[(self._kept >= first) & (self._kept < first + table.shape[1])]
            self._shapes += [fields["shape"][:, i].astype(np.float32) for i in kept - first]
            self._last = self._request.fields(table[:, -1].copy())
        return found

    def totals(self) -> dict[str, Floats]:
        """The others, after the last part."""
        if "settling_time" not in self._names:
            return {}
        last = LastState(self._last["peak"][:, None], Borders.of(self._last))
        return {"settling_time": settling_time(self._times[self._kept], self._shapes, last, self._flux)}

    def state(self) -> State:
        """Before the last part."""
        return {"shapes": np.array(self._shapes)}

    def restore(self, state: State) -> None:
        self._shapes = list(state["shapes"])

    @np.errstate(all="ignore")
    def _speeds(self, fields: dict[str, Floats]) -> Floats:
        masses, speeds = fields["group_mass"], np.full(fields["group_mass"].shape, np.nan)
        most = np.flatnonzero((masses > 0).any(axis=(0, 1))).max(initial=0) + 1
        borders = Borders.of(fields, most + 1)
        chords = np.diff(self._flux.at_borders(borders)) / np.diff(borders.v)
        speeds[..., :most] = np.where(masses[..., :most] > 0, chords, np.nan)
        return speeds
