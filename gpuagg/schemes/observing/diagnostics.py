"""From the tables of a history, as they come, to the diagnostics."""

from collections.abc import Collection

import numpy as np

from gpuagg.arrays import Floats, State, evenly
from gpuagg.schemes.observing.request import Request
from gpuagg.schemes.observing.settling import Flux, LastState, settling_time

_SHAPES_KEPT = 128


class Diagnoser:
    """For those that are among `names`. `upwind` says that u comes from the paper's scheme."""

    def __init__(self, request: Request, names: Collection[str], times: Floats, flux: Flux, upwind: bool) -> None:
        self._request, self._names, self._times, self._flux, self._upwind = request, names, times, flux, upwind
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
            self._last = LastState(*(fields[name][:, -1].copy() for name in LastState._fields))
        return found

    def totals(self) -> dict[str, Floats]:
        """The others, after the last part."""
        if "settling_time" not in self._names:
            return {}
        shapes, walls = self._shapes, bool(self._request.walls)
        return {"settling_time": settling_time(self._times[self._kept], shapes, self._last, self._flux, walls)}

    def state(self) -> State:
        """Before the last part."""
        return {"shapes": np.array(self._shapes)}

    def restore(self, state: State) -> None:
        self._shapes = list(state["shapes"])

    @np.errstate(all="ignore")
    def _speeds(self, fields: dict[str, Floats]) -> Floats:
        masses, speeds = fields["group_mass"], np.full(fields["group_mass"].shape, np.nan)
        most = np.flatnonzero((masses > 0).any(axis=(0, 1))).max(initial=0) + 1
        v, u = (fields[name][..., : most + 1] for name in ("border_v", "border_u"))
        speeds[..., :most] = np.diff(self._flux_at_borders(v, u, fields["mass"][..., None])) / masses[..., :most]
        return speeds

    def _flux_at_borders(self, v: Floats, u: Floats, mass: Floats) -> Floats:
        flux = self._flux_at(v, u)
        if not self._request.walls:
            return flux
        # F has no slope at a wall, so it is F in the cell beside it. A wall only pushes, so that is at most Φ.
        inward = np.where(v == 0, 1.0, np.where(v == mass, -1.0, 0.0))
        across = self._flux_at(v + inward * u * self._request.dx, u)
        in_cell = np.minimum(flux, across) if self._upwind else (flux + across) / 2
        return np.minimum(in_cell, self._flux_at(v, np.zeros_like(u)))

    def _flux_at(self, v: Floats, u: Floats) -> Floats:
        return self._flux(v.reshape(len(v), -1), u.reshape(len(u), -1)).reshape(v.shape)
