"""One member's history, cropped to its mass and thinned to what a picture can show."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from gpuagg.arrays import Floats, Integers
from gpuagg.errors import GpuaggError, one_of
from gpuagg.model.grid import Grid
from gpuagg.plot.sweep_axes import SweepAxis
from gpuagg.status import ADVICE, Status
from gpuagg.store.dataset import grid_of, is_closed
from gpuagg.store.reader import reading

_MOST_COLUMNS = 2000
_VALUES_AT_ONCE = 2**22

# The share of the mass on either side that may lie outside a picture.
_HIDDEN = 1e-4

# A member's number, or values of its parameters, or either as text.
Member = int | Mapping[str, float] | str

LABELS = {"x": "position $x$", "t": "time $t$", "u": "density $u$", "v": "mass to the left, $v$"}


@dataclass(frozen=True)
class History:
    """One member's `u` (times, cells) and `v` (times, nodes). If it failed, only the times before that."""

    title: str
    times: Floats
    nodes: Floats
    u: Floats
    v: Floats
    mass: float

    @property
    def centres(self) -> Floats:
        return (self.nodes[1:] + self.nodes[:-1]) / 2

    def curves(self, variable: str) -> tuple[Floats, Floats]:
        """x, and the variable's values with one row for each time."""
        return (self.centres, self.u) if variable == "u" else (self.nodes, self.v)


def title_of(result: xr.Dataset, member: int) -> str:
    values = ", ".join(f"{name} = {float(result[name][member]):.4g}" for name in result.attrs["swept"])
    title = f"member {int(result['member'][member])}: {values}" if values else ""
    status = Status(int(result["status"][member]))
    return title if status == Status.DONE else f"{title} (not done: {status.label})".strip()


def position_of(result: xr.Dataset, member: Member | None) -> int:
    """The position of the member with this number or nearest to these values, or of the first that is done."""
    numbers = result["member"].to_numpy()
    if isinstance(member, str):
        member = _parsed(member)
    if isinstance(member, Mapping):
        return _nearest(result, member)
    if member is None:
        return int(np.argmax(result["status"].to_numpy() == Status.DONE))
    if member not in numbers:
        raise GpuaggError(f"there is no member {member}; there are members {numbers.min()} to {numbers.max()}.")
    return int(np.argmax(numbers == member))


def _parsed(text: str) -> int | dict[str, float]:
    try:
        if "=" not in text:
            return int(text)
        return {name.strip(): float(value) for name, value in (pair.split("=") for pair in text.split(","))}
    except ValueError:
        raise GpuaggError(f"a member is a number, or values such as k=0.2,s=0.15, not {text!r}.") from None


def _nearest(result: xr.Dataset, values: Mapping[str, float]) -> int:
    """The position of the member that is nearest to these values, each measured along its own axis of the map."""
    distances = np.zeros(result.sizes["member"])
    for name, value in values.items():
        axis = SweepAxis.of(result, one_of("swept parameter", name, result.attrs["swept"]))
        low, high = axis.edges[[0, -1]]
        if not low <= value <= high:
            raise GpuaggError(f"{name} = {value:g} is outside the sweep, {axis.levels[0]:g} to {axis.levels[-1]:g}.")
        scaled = axis.scaled(np.append(axis.values, value))
        distances += ((scaled[:-1] - scaled[-1]) / np.ptp(axis.scaled(axis.edges))) ** 2
    return int(distances.argmin())


def with_density(result: xr.Dataset) -> xr.Dataset:
    """The result with u at its own times and places, which is solved again if it was not stored."""
    if "u" in result:
        return result
    from gpuagg.api.history import history

    return history(result, result["member"].data).sel(time=result["time"].data, x=result["x"].data)


def history_of(result: xr.Dataset, member: int, rows: Integers) -> History:
    """The history of the member and the times at these positions. A large one is read twice, never held whole."""
    status, grid = Status(int(result["status"][member])), grid_of(result)
    if status != Status.PENDING:
        density = with_density(result.isel(member=[member]))["u"].variable[0]
    parts = np.array_split(rows, min(math.ceil(len(rows) * grid.cells / _VALUES_AT_ONCE), len(rows)))

    def read(part: Integers) -> Floats:
        with reading():
            u = density[slice(part[0], part[-1] + 1) if part[-1] - part[0] < len(part) else part].to_numpy()
        return np.pad(np.cumsum(u[~np.isnan(u[:, 0])], axis=1, dtype=float), ((0, 0), (1, 0))) * grid.dx

    first, last = grid.cells, 0
    for part in parts if status != Status.PENDING else ():
        if len(v := read(part)):
            start, end = extent(v)
            first, last, mass = min(first, start), max(last, end), v[0, -1]
    if not last:
        number = int(result["member"][member])
        raise GpuaggError(
            f"member {number} has no data: its status is {status.label}. {ADVICE.get(status, '')}".strip()
        )

    nodes = _nodes_shown(first, last, grid, is_closed(result))
    v = v[:, nodes] if len(parts) == 1 else np.concatenate([read(part)[:, nodes] for part in parts])
    return _on_nodes(title_of(result, member), result["time"].to_numpy()[rows[: len(v)]], nodes, v, grid, mass)


def cropped(u: Floats, times: Floats, grid: Grid, whole_grid: bool) -> History | None:
    """The history of u (times, cells) that is at hand, or None if it has no time before its failure."""
    v = np.pad(np.cumsum(u[~np.isnan(u[:, 0])], axis=1), ((0, 0), (1, 0))) * grid.dx
    if not len(v):
        return None
    nodes = _nodes_shown(*extent(v), grid, whole_grid)
    return _on_nodes("", times[: len(v)], nodes, v[:, nodes], grid, v[0, -1])


def _nodes_shown(first: int, last: int, grid: Grid, whole_grid: bool) -> Integers:
    margin = grid.cells if whole_grid else (last - first) // 20 + 1
    return thinned(max(first - margin, 0), min(last + margin, grid.cells), _MOST_COLUMNS)


def _on_nodes(title: str, times: Floats, nodes: Integers, v: Floats, grid: Grid, mass: float) -> History:
    return History(title, times, (grid.first + nodes) * grid.dx, np.diff(v) / (np.diff(nodes) * grid.dx), v, mass)


def extent(v: Floats) -> tuple[int, int]:
    """The nodes between which all rows of v have the mass that shows."""
    if not v[:, -1].any():
        return 0, v.shape[1] - 1
    first = (v > _HIDDEN * v[:, -1:]).any(axis=0).argmax() - 1
    return int(first), int((v >= (1 - _HIDDEN) * v[:, -1:]).all(axis=0).argmax())


def thinned(first: int, last: int, most_columns: int) -> Integers:
    """Evenly spaced nodes, with both of these."""
    return np.append(np.arange(first, last, math.ceil((last - first) / most_columns)), last)


def time_edges(times: Floats) -> Floats:
    """The edges of the bands that the saved times colour, halfway between them."""
    if len(times) == 1:
        return times[0] + np.array([-0.01, 0.01]) * (times[0] or 1)
    return np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
