"""`profiles.py` for one profile, as a loop that is compiled for the CPU and the GPU."""

import math
from typing import NamedTuple

from gpuagg.arrays import Floats1, Floats2, Integers1, Integers2
from gpuagg.schemes.observing.request import ABSENT, AS_WIDE, BANDS, INDIVIDUALS, MOST_GROUPS, OUTLIERS, VALLEY, Request

_INDIVIDUALS_A_BAND = INDIVIDUALS // BANDS


class Scratch(NamedTuple):
    """Memory to work in, with one row for each worker."""

    numbers: Floats2
    indices: Integers2


class Profile(NamedTuple):
    """One worker's. `u` is known on the cells from `first` up to `stop`, and 0 elsewhere.

    `v` is on their nodes. It rises from 0, in any unit.
    """

    u: Floats1
    v: Floats1
    first: int
    stop: int
    mass: float
    peak: float


def scratch_sizes(cells: int, particle_cells: int) -> tuple[int, int]:
    """The lengths of the rows of `Scratch`."""
    return 2 * (cells + 1) + max(cells + 1 + INDIVIDUALS, 4 * (particle_cells + 4)), INDIVIDUALS + 1


def record(profile: Profile, request: Request, u: Floats1, row: Floats1, numbers: Floats1, indices: Integers1) -> None:
    """Fill one observation: `u` and a `row` of the table, but for its fault."""
    _measure(profile, request, row, numbers, indices)
    if request.with_density:
        for j in range(profile.first):
            u[j] = 0.0
        for j in range(profile.first, profile.stop):
            u[j] = profile.u[j]
        for j in range(profile.stop, request.cells):
            u[j] = 0.0


def record_nothing(u: Floats1, row: Floats1) -> None:
    for j in range(len(u)):
        u[j] = math.nan
    for j in range(len(row)):
        row[j] = math.nan


def _measure(profile: Profile, request: Request, row: Floats1, numbers: Floats1, indices: Integers1) -> None:
    """Places are in cells until the end."""
    u, v, first, stop, mass, peak = profile
    columns, dx, total = request.columns, request.dx, mass / request.dx
    moments, individuals = numbers, numbers[request.cells + 1 :]
    _put(row, columns.mass, mass)
    _put(row, columns.peak, peak)

    moment = 0.0
    if columns.centre != ABSENT or columns.group_place != ABSENT or columns.shape != ABSENT:
        moments[first] = 0.0
        for j in range(first, stop):
            moment += u[j] * (j + 0.5)
            moments[j + 1] = moment
        _put(row, columns.centre, (request.first + moment / total) * dx)
    at_left_wall = u[first] if request.walls and first == 0 else 0.0
    at_right_wall = u[stop - 1] if request.walls and stop == request.cells else 0.0
    if columns.total_variation != ABSENT:
        rises = u[first]
        for j in range(first + 1, stop):
            rises += max(u[j] - u[j - 1], 0.0)
        row[columns.total_variation] = 2 * rises - (at_left_wall + at_right_wall)

    if columns.width != ABSENT:
        row[columns.width] = _width(v, first, stop) * dx
    of_each_group = columns.group_mass != ABSENT or columns.group_place != ABSENT or columns.border_v != ABSENT
    if of_each_group or columns.groups != ABSENT:
        _place_individuals(v, first, stop, individuals, indices)
        groups = _find_borders(individuals, indices)
        _put(row, columns.groups, float(groups))
        if of_each_group:
            _measure_groups(profile, request, row, moments, indices, groups, (at_left_wall, at_right_wall))
    if columns.shape != ABSENT:
        origin = 0.0 if request.walls else moment / total
        for band in range(BANDS):
            places = 0.0
            for k in range(_INDIVIDUALS_A_BAND):
                places += individuals[band * _INDIVIDUALS_A_BAND + k]
            row[columns.shape + band] = (places / _INDIVIDUALS_A_BAND - origin) * dx


def _put(row: Floats1, column: int, value: float) -> None:
    if column != ABSENT:
        row[column] = value


def _place(v: Floats1, cell: int, level: float) -> float:
    return cell + (level - v[cell]) / (v[cell + 1] - v[cell])


def _width(v: Floats1, first: int, stop: int) -> float:
    left, right, low, high = first, stop - 1, OUTLIERS * v[stop], (1 - OUTLIERS) * v[stop]
    while v[left + 1] < low:
        left += 1
    while v[right] >= high:
        right -= 1
    return _place(v, right, high) - _place(v, left, low)


def _place_individuals(v: Floats1, first: int, stop: int, individuals: Floats1, last_node: Integers1) -> None:
    """Each is in the cell after the last node that has not passed it. No branch depends on the data."""
    each, per_each = v[stop] / INDIVIDUALS, INDIVIDUALS / v[stop]
    for k in range(INDIVIDUALS):
        last_node[k] = first
    for j in range(first, stop):
        last_node[int(v[j] * per_each + 0.5)] = j
    cell = first
    for k in range(INDIVIDUALS):
        cell = max(cell, last_node[k])
        individuals[k] = _place(v, cell, (k + 0.5) * each)


def _find_borders(individuals: Floats1, borders: Integers1) -> int:
    """The number of groups. A valley is where the spacing has doubled, and it ends where that has halved again."""
    groups, k = 1, 0
    while k < INDIVIDUALS - 1:
        closest = math.inf
        while k < INDIVIDUALS - 1 and VALLEY * (individuals[k + 1] - individuals[k]) <= closest:
            closest = min(closest, individuals[k + 1] - individuals[k])
            k += 1
        widest, valley = 0.0, k
        while k < INDIVIDUALS - 1 and not individuals[k + 1] - individuals[k] < VALLEY * widest:
            widest = max(widest, individuals[k + 1] - individuals[k])
            k += 1
        if k < INDIVIDUALS - 1:
            while individuals[valley + 1] - individuals[valley] < AS_WIDE * widest:
                valley += 1
            borders[groups] = round((individuals[valley] + individuals[valley + 1]) / 2)
            groups += 1
    return groups


def _measure_groups(
    profile: Profile, request: Request, row: Floats1, moments: Floats1, borders: Integers1, groups: int,
    beside_walls: tuple[float, float],
) -> None:  # fmt: skip
    u, v, first, stop, mass, _ = profile
    columns, before = request.columns, first
    for number in range(MOST_GROUPS + 1):
        node = first if number == 0 else borders[number] if number < groups else stop
        share = v[node] / v[stop]
        if columns.border_v != ABSENT:
            beside = (u[max(node - 1, first)] + u[min(node, stop - 1)]) / 2
            row[columns.border_v + number] = share * mass
            row[columns.border_u + number] = (
                beside_walls[0] if share == 0 else beside_walls[1] if share == 1 else beside
            )
            row[columns.border_pressure + number] = math.nan
        group_mass = (v[node] - v[before]) / v[stop] * mass if v[node] > v[before] else math.nan
        if number and columns.group_mass != ABSENT:
            row[columns.group_mass + number - 1] = group_mass
        if number and columns.group_place != ABSENT:
            place = (moments[node] - moments[before]) * request.dx / group_mass
            row[columns.group_place + number - 1] = (request.first + place) * request.dx
        before = node
