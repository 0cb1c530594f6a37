"""The members of old stores that a new study can copy instead of solving them."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from gpuagg.arrays import Floats, Integers, Mask, distinct_columns
from gpuagg.errors import GpuaggError
from gpuagg.schemes.grid import EDGE_SHARE, Grid
from gpuagg.status import Status
from gpuagg.store.arranging import as_ensemble
from gpuagg.store.dataset import grid_of
from gpuagg.store.difference import differences_in_keys
from gpuagg.store.layout import results_of
from gpuagg.store.location import Location, locate
from gpuagg.store.reader import open_store, reading
from gpuagg.study.checked import CheckedStudy

NONE = -1

# Two spacings of a sweep may round the same value differently.
_SAME_VALUE = 1e-14

_VALUES_AT_ONCE = 2**22


class NotReusable(Exception):
    """Its message says why no member can be reused."""


class Copies(NamedTuple):
    """These `rows` of a batch are at those `positions` among the `old` variables, whose cells start at this `shift`."""

    old: Mapping[str, xr.Variable]
    rows: Integers
    positions: Integers
    shift: int

    def fill(self, into: Mapping[str, np.ndarray], times: range | None) -> None:
        """Some times of the variables that have a time, or else the others."""
        needed, order = np.unique(self.positions, return_inverse=True)
        members = slice(needed[0], needed[-1] + 1) if needed[-1] - needed[0] < len(needed) else needed
        for name in set(into) & set(self.old):
            with reading():
                old = self.old[name][members]
                values = (old[:, times.start : times.stop] if times else old).to_numpy()[order]
            into[name][self.rows] = _shifted(values, self.shift, into[name].shape[2]) if name == "u" else values


def _shifted(u: Floats, shift: int, cells: int) -> Floats:
    moved = np.zeros((*u.shape[:2], cells), u.dtype)
    start, stop = max(shift, 0), min(shift + u.shape[2], cells)
    moved[..., start:stop] = u[..., start - shift : stop - shift]
    return moved


@dataclass(frozen=True)
class Reuse:
    """`positions` has the place of each member of the study in the `old` result of this `store`, or NONE."""

    store: Location
    old: xr.Dataset
    positions: Integers
    names: tuple[str, ...]

    @property
    def members(self) -> Mask:
        return self.positions != NONE

    def only(self, chosen: Mask) -> "Reuse":
        return replace(self, positions=np.where(chosen, self.positions, NONE))

    def copies(self, members: range, grid: Grid) -> Copies | None:
        positions = self.positions[members.start : members.stop]
        if not len(rows := np.flatnonzero(positions != NONE)):
            return None
        variables = {name: self.old[name].variable for name in self.names}
        return Copies(variables, rows, positions[rows], grid_of(self.old).first - grid.first)

    def within(self, grid: Grid, is_chosen: bool) -> "Reuse":
        """Without the members whose mass the new window would cut. One that `is_chosen` is made to hold them."""
        old = grid_of(self.old)
        start, stop = grid.first - old.first, grid.first + grid.cells - old.first
        if (start <= 0 and stop >= old.cells) or not self.members.any():
            return self
        fitting = self.members & is_chosen
        if "u" in self.old:
            inner = (np.arange(old.cells) > start) & (np.arange(old.cells) < stop - 1)
            for members, u in self._densities():
                fitting[members] = (u[..., ~inner].sum(axis=2) <= EDGE_SHARE * u.sum(axis=2)).all(axis=1)
        if not fitting.any():
            raise NotReusable(f"grid.domain is narrower than its window, {list(old.domain)}, and may cut their mass.")
        return self.only(fitting)

    def _densities(self) -> Iterator[tuple[Integers, Floats]]:
        members, u = np.flatnonzero(self.members), self.old["u"].variable
        size = max(_VALUES_AT_ONCE // (u.shape[1] * u.shape[2]), 1)
        for some in np.split(members, range(size, len(members), size)):
            with reading():
                yield some, u[self.positions[some]].to_numpy()


def stores_to_reuse(given: Location | Iterable[Location] | None, out: Location | None) -> Sequence[Location]:
    """The stores that `given` names, in order. Raises `GpuaggError` if the store `out` is among them."""
    if given is None:
        return []
    stores = [given] if isinstance(given, str | os.PathLike) or not isinstance(given, Iterable) else list(given)
    for old in stores:
        address = os.path.realpath(locate(old).address)
        if out is not None and address == os.path.realpath(locate(out).address):
            raise GpuaggError(f"{old} cannot be both reused and written. Give the new store another name.")
    return stores


def find_reusable(study: CheckedStudy, store: Location) -> Reuse:
    """Raises `GpuaggError` if there is no such store, and `NotReusable` if it has nothing for this study."""
    stored = open_store(store, thorough=True).result
    old, wanted = as_ensemble(stored), results_of(study.brief())
    if lines := differences_in_keys(study, old.attrs, ("parameters.", "sweep.", "output.")):
        raise NotReusable("\n  ".join(["it holds a different study.", *lines]))
    if lacking := [name for name in wanted if name not in stored.data_vars]:
        raise NotReusable(f"it lacks {', '.join(lacking)}, which this study stores.")
    if "u" in wanted and old["u"].dtype.itemsize < np.dtype(wanted["u"].dtype).itemsize:
        raise NotReusable(f"its u is {old['u'].dtype}, and this study stores {wanted['u'].dtype}.")
    _require_same_places(study, old)
    return Reuse(store, old, _matches(study, old), tuple(name for name in wanted if name != "status"))


def _require_same_places(study: CheckedStudy, old: xr.Dataset) -> None:
    problem, (start, end) = study.problem, old.attrs["study"]["grid"]["domain"]
    window = Grid.covering(start, end, problem.dx)
    if not np.array_equal(old["time"], problem.times) or old["x"].size != window.cells or grid_of(old) != window:
        raise NotReusable("it has only some of its study's times or cells.")
    if problem.walls and problem.domain and Grid.covering(problem.domain[0], problem.domain[1], problem.dx) != window:
        raise NotReusable(f"its walls are at x = {start:g} and {end:g}.")


def _matches(study: CheckedStudy, old: xr.Dataset) -> Integers:
    """A parameter may be fixed in one study, and swept in the other."""
    done = np.flatnonzero(old["status"].to_numpy() == Status.DONE)
    if not len(done):
        raise NotReusable("none of its members is done.")
    ours = study.problem.parameters(study.sweep.values(range(len(study))), len(study))
    theirs = {name: np.full(len(done), value) for name, value in old.attrs["study"].get("parameters", {}).items()}
    theirs |= {name: old[name].to_numpy()[done] for name in old.attrs["swept"]}
    rows = [np.zeros(len(done) + len(study))]
    for name in sorted(set(ours) & set(theirs)):
        snapped = _snapped(ours[name], np.unique(theirs[name]))
        if not np.isin(snapped, theirs[name]).any():
            low, high = theirs[name].min(), theirs[name].max()
            values = f"= {low:.15g}" if low == high else f"from {low:g} to {high:g}"
            raise NotReusable(f"its members that are done have {name} {values}, and no value that this study has.")
        rows.append(np.concatenate([theirs[name], snapped]))
    _, kind = distinct_columns(np.array(rows))
    position_of_kind = np.full(kind.max() + 1, NONE)
    position_of_kind[kind[: len(done)]] = done
    positions = position_of_kind[kind[len(done) :]]
    if (positions == NONE).all():
        raise NotReusable("none of its members that are done has the same values of all parameters as one here.")
    return positions


def _snapped(values: Floats, levels: Floats) -> Floats:
    """Each as the nearest of the sorted `levels`, if it differs only by round-off."""
    nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]
    return np.where(np.isclose(values, nearest, rtol=_SAME_VALUE, atol=0), nearest, values)
