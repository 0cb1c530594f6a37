"""The members of old stores that a new study can copy instead of solving them."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

import gpuagg
from gpuagg.arrays import Floats, Integers, Mask, distinct_columns
from gpuagg.diagnostics.catalogue import DIAGNOSTICS
from gpuagg.errors import GpuaggError
from gpuagg.model.curves import NEAR_ZERO
from gpuagg.model.grid import EDGE_SHARE, Grid
from gpuagg.model.model import TOTAL_MASS
from gpuagg.status import Failure, Status
from gpuagg.store.arranging import as_ensemble
from gpuagg.store.dataset import grid_of
from gpuagg.store.difference import differences_in_keys, same_value
from gpuagg.store.layout import integrals_of, results_of, sweep_checksum
from gpuagg.store.location import Location, locate
from gpuagg.store.reader import open_store, reading
from gpuagg.study.checked import CheckedStudy

NONE = -1

# Two spacings of a sweep may round the same value differently.
_SAME_VALUE = 1e-14

_VALUES_AT_ONCE = 2**22

# The total masses for which a formula is judged, since the members' own are not known here.
_MASSES = 1e-9, 1e9


class NotReusable(Exception):
    """No member of an old store can be reused. The message says why."""


class Copies(NamedTuple):
    """Some `rows` of a batch, which are at these `positions` among the `old` variables, whose cells start at `shift`.

    The `lacking` variables are not copied, but are to be measured on the old u.
    """

    old: Mapping[str, xr.Variable]
    rows: Integers
    positions: Integers
    status: Integers
    shift: int
    lacking: tuple[str, ...]

    def failures(self) -> dict[int, Failure]:
        """The failures among the copies, by their rows."""
        failed = self.status != Status.DONE
        codes = zip(self.rows[failed].tolist(), self.status[failed].tolist(), strict=True)
        return {row: Failure.of_earlier_run(Status(code)) for row, code in codes}

    def fill(self, into: Mapping[str, np.ndarray], times: range | None) -> None:
        """Copy some times of the variables that have a time, or else the others."""
        for name in (set(into) & set(self.old)) - set(self.lacking):
            is_density = name == "u"
            into[name][self.rows] = (
                self.densities(times, into[name].shape[2]) if is_density else self._read(name, times)
            )

    def densities(self, times: range | None, cells: int) -> Floats:
        """The old u on the new window, which has so many cells."""
        old = self._read("u", times)
        u = np.zeros((*old.shape[:2], cells), old.dtype)
        start, stop = max(self.shift, 0), min(self.shift + old.shape[2], cells)
        u[..., start:stop] = old[..., start - self.shift : stop - self.shift]
        return u

    def _read(self, name: str, times: range | None) -> np.ndarray:
        needed, order = np.unique(self.positions, return_inverse=True)
        are_neighbours = needed[-1] - needed[0] < len(needed)
        with reading():
            old = self.old[name][slice(needed[0], needed[-1] + 1) if are_neighbours else needed]
            return (old[:, times.start : times.stop] if times else old).to_numpy()[order]


@dataclass(frozen=True)
class Reuse:
    """Some `members` of the study, in order, which are at these `positions` in the `old` result of a `store`.

    `status` has one code for each. A member that has failed would fail again, in the same window.
    The `lacking` variables are measured on the old u.
    """

    store: Location
    old: xr.Dataset
    members: Integers
    positions: Integers
    status: Integers
    lacking: tuple[str, ...]

    def only(self, chosen: Mask) -> "Reuse":
        """The same with only those members that are `chosen` among all the study's."""
        return self._take(chosen[self.members])

    def _take(self, kept: Mask | slice) -> "Reuse":
        return replace(self, members=self.members[kept], positions=self.positions[kept], status=self.status[kept])

    def copies(self, batch: range, grid: Grid) -> Copies | None:
        inside = self._take(slice(*np.searchsorted(self.members, [batch.start, batch.stop])))
        if not len(inside.members):
            return None
        variables = {str(name): array.variable for name, array in self.old.data_vars.items()}
        shift = grid_of(self.old).first - grid.first
        return Copies(variables, inside.members - batch.start, inside.positions, inside.status, shift, self.lacking)

    def within(self, grid: Grid, study: CheckedStudy) -> "Reuse":
        """The members that can be copied into the study's window: those whose mass it would not cut."""
        old = grid_of(self.old)
        if old == grid:
            return self
        changed = _integrals_over_empty_cells(study, (*old.domain, *grid.domain))
        if changed and not _can_measure(self.old):
            raise NotReusable(
                f"its window is another, which changes the integral {changed[0]}. Set grid.domain = {list(old.domain)}."
            )
        done = replace(self._take(self.status == Status.DONE), lacking=tuple({*self.lacking, *changed}))
        start, stop = grid.first - old.first, grid.first + grid.cells - old.first
        if (start <= 0 and stop >= old.cells) or not len(done.members):
            return done
        # A window that gpuagg has chosen is made to hold all members.
        fitting = np.full(len(done.members), not study.problem.domain)
        if "u" in self.old:
            inner = (np.arange(old.cells) > start) & (np.arange(old.cells) < stop - 1)
            for rows, u in done._densities():
                fitting[rows] = (u[..., ~inner].sum(axis=2) <= EDGE_SHARE * u.sum(axis=2)).all(axis=1)
        if not fitting.any():
            raise NotReusable(f"grid.domain is narrower than its window, {list(old.domain)}, and may cut their mass.")
        return done._take(fitting)

    def _densities(self) -> Iterator[tuple[slice, Floats]]:
        u = self.old["u"].variable
        size = max(_VALUES_AT_ONCE // (u.shape[1] * u.shape[2]), 1)
        for first in range(0, len(self.members), size):
            rows = slice(first, first + size)
            with reading():
                yield rows, u[self.positions[rows]].to_numpy()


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
    """The members that an old store has for this study. Raises `NotReusable` if it has none."""
    opened = open_store(store, thorough=True)
    stored = opened.result
    old, wanted = as_ensemble(stored), results_of(study.brief())
    if lines := differences_in_keys(study, old.attrs, ("parameters.", "sweep.", "output.")):
        raise NotReusable("\n  ".join(["it holds a different study.", *lines]))
    lacking = _lacking(study, stored)
    if "u" in wanted and old["u"].dtype.itemsize < np.dtype(wanted["u"].dtype).itemsize:
        raise NotReusable(f"its u is {old['u'].dtype}, and this study stores {wanted['u'].dtype}.")
    _require_same_places(study, old)
    status = old["status"].to_numpy()
    if opened.skeleton and _is_same_sweep(study, old):
        members = positions = np.flatnonzero(status != Status.PENDING)
    else:
        positions = _matches(study, old)
        members, positions = np.flatnonzero(positions != NONE), positions[positions != NONE]
    if not len(members):
        raise NotReusable("none of its members is finished.")
    # The coordinates of many large parts would fill the memory.
    kept = old.drop_vars([name for name in old.variables if name not in (*wanted, "x", "u") or name == "status"])
    return Reuse(store, kept, members, positions, status[positions], lacking)


def _lacking(study: CheckedStudy, stored: xr.Dataset) -> tuple[str, ...]:
    """The study's variables that an old result lacks. Raises `NotReusable` unless they can be measured on its u."""
    ours, theirs = integrals_of(study.brief()), integrals_of(stored.attrs["study"])
    lacking = tuple(
        name
        for name in results_of(study.brief())
        if name not in stored.data_vars or not same_value(ours.get(name), theirs.get(name))
    )
    measurable = {*ours, *(name for name, diagnostic in DIAGNOSTICS.items() if diagnostic.is_measured)}
    if missing := [name for name in lacking if not (name in measurable and _can_measure(stored))]:
        raise NotReusable(f"it lacks {', '.join(missing)}, which this study stores.")
    return lacking


def _can_measure(old: xr.Dataset) -> bool:
    return "u" in old and old["u"].dtype == np.float64


def _integrals_over_empty_cells(study: CheckedStudy, ends: Sequence[float]) -> list[str]:
    """The study's integrals that may differ between two windows with these ends."""
    problem = study.problem
    if not problem.integrals.names:
        return []
    parameters = problem.parameters(study.sweep.values(range(len(study))), len(study))
    ranges = {name: (values.min(), values.max()) for name, values in parameters.items()}
    ranges |= {"x": (min(ends), max(ends)), "time": (0.0, problem.times[-1])}
    ranges |= {"v": (NEAR_ZERO, _MASSES[1]), TOTAL_MASS: _MASSES}
    return problem.integrals.counting_empty_cells(ranges)


def _is_same_sweep(study: CheckedStudy, old: xr.Dataset) -> bool:
    """Whether this release has run the very same members into the old store, as into a part of the study."""
    facts = old.attrs
    theirs = facts["software"]["gpuagg"], facts["swept"], facts["study"]["parameters"], facts.get("sweep_checksum")
    ours = gpuagg.__version__, list(study.sweep.columns), study.keys.parameters, sweep_checksum(study)
    return theirs == ours


def _require_same_places(study: CheckedStudy, old: xr.Dataset) -> None:
    problem, (start, end) = study.problem, old.attrs["study"]["grid"]["domain"]
    window = Grid.covering(start, end, problem.dx)
    if not np.array_equal(old["time"], problem.times) or old["x"].size != window.cells or grid_of(old) != window:
        raise NotReusable("it has only some of its study's times or cells.")
    is_closed = problem.walls or problem.ring
    if is_closed and problem.domain and Grid.covering(problem.domain[0], problem.domain[1], problem.dx) != window:
        raise NotReusable(f"its {'walls' if problem.walls else 'ends'} are at x = {start:g} and {end:g}.")


def _matches(study: CheckedStudy, old: xr.Dataset) -> Integers:
    """Each member's position in the old result, or `NONE`. A parameter may be fixed in one and swept in the other."""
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
    _, unique_index = distinct_columns(np.array(rows))
    old_position = np.full(unique_index.max() + 1, NONE)
    old_position[unique_index[: len(done)]] = done
    positions = old_position[unique_index[len(done) :]]
    if (positions == NONE).all():
        raise NotReusable("none of its members that are done has the same values of all parameters as one here.")
    return positions


def _snapped(values: Floats, levels: Floats) -> Floats:
    """The values, with the nearest of the sorted `levels` in place of each that differs from it only by round-off."""
    nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]
    return np.where(np.isclose(values, nearest, rtol=_SAME_VALUE, atol=0), nearest, values)
