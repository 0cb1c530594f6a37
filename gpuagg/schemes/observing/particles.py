"""Observe snapshots of the widths between particles: with arrays, and as a compiled loop.

The loop is `lagrangian/reconstruction.py` and `lagrangian/sampling.py` for one profile.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Floats1, Floats3, Integers1
from gpuagg.schemes.grid import edge_has_mass
from gpuagg.schemes.lagrangian.reconstruction import FAINT, JUMP, SMOOTH
from gpuagg.schemes.lagrangian.sampling import primitive_on
from gpuagg.schemes.lagrangian.tables import MASS, MASS_BEYOND, Frames
from gpuagg.schemes.observing.profile_loop import Profile, Scratch, record, record_nothing
from gpuagg.schemes.observing.profiles import measure
from gpuagg.schemes.observing.request import ABSENT, BORDER_BLUR, MOST_GROUPS, Fault, Request

# The solve is exact only to a share of the whole length, so cells may overlap by that.
_OVERLAP = 1e-8


def observe_particles(widths: Floats, time: float, frames: Frames, request: Request) -> tuple[Floats, Floats]:
    """u and the table, for one row of widths a member."""
    masses, beyond, dx = frames.cells[frames.kind, MASS], frames.cells[frames.kind, MASS_BEYOND], request.dx
    crossed = ~(widths.min(axis=1) > -_OVERLAP * (np.abs(widths).sum(axis=1) + dx))
    least = np.where(masses > 0, masses / frames.density_bound[:, None], frames.closed_gap[:, None])
    gaps = np.where(masses > 0, np.nan, widths)
    widths = np.where(crossed[:, None], 1.0, np.maximum(widths, least / 2))
    start = frames.centre + frames.speed * time - (widths * beyond).sum(axis=1)
    v = primitive_on(request.cells + 1, dx, masses, widths, start - request.first * dx)
    # The check of each step leaves the particles a little slack. What is stored gets none.
    left, right = edge_has_mass(v, frames.mass, request.edge_share)
    faults = np.select([crossed, left, right], [Fault.BROKEN, Fault.AT_LEFT_EDGE, Fault.AT_RIGHT_EDGE])
    u = np.where(faults[:, None], np.nan, np.diff(v) / dx)
    table = measure(u, request)
    table[:, request.columns.fault] = faults
    if request.columns.collapsed != ABSENT:
        in_points = (masses * (widths < masses / frames.point_density[:, None])).sum(axis=1)
        table[:, request.columns.collapsed] = np.where(faults, np.nan, in_points / frames.mass)
    if request.columns.border_v != ABSENT:
        _note_gaps(gaps, frames, dx, request.fields(table))
    return u, table


def _note_gaps(gaps: Floats, frames: Frames, dx: float, fields: dict[str, Floats]) -> None:
    """Add to the borders what `Borders` takes from the widest gap near each. `gaps` is NaN for a cell with mass."""
    borders, mass = fields["border_v"], fields["mass"][:, None]
    levels, is_inner = np.cumsum(frames.cells[frames.kind, MASS], axis=1), (borders > 0) & (borders < mass)
    # The gaps at the walls are the first and the last cell.
    widest, at_level = np.select([borders == 0, borders == mass], [gaps[:, :1], gaps[:, -1:]], np.nan), borders
    for cell in 1 + np.flatnonzero(~np.isnan(gaps[:, 1:-1]).all(axis=0)):
        level, width = levels[:, [cell]], gaps[:, [cell]]
        is_near = is_inner & ~np.isnan(width) & (np.abs(borders - level) <= BORDER_BLUR * mass)
        is_wider = is_near & ~(widest >= width)
        widest, at_level = np.where(is_wider, width, widest), np.where(is_wider, level, at_level)
    # A gap that is closed is a spring, so its width tells its pressure.
    squeeze = np.maximum(1 - widest / frames.closed_gap[:, None], 0.0)
    fields["border_pressure"][:] = squeeze / frames.contact_compliance[:, None]
    is_narrow = is_inner & (widest < dx)
    fields["border_v"][is_narrow], fields["border_u"][is_narrow] = at_level[is_narrow], 0.0


class _Cells(NamedTuple):
    """Each array may be read two places beyond either end, where it is 0."""

    mass: Floats1
    width: Floats1
    u: Floats1
    slope: Floats1


_MARGIN = 2


class _Piece(NamedTuple):
    """A straight part of u."""

    length: float
    mean: float
    slope: float


def observe_particles_loop(
    worker: int, snapshots: Floats3, reached: Integers1, stops: int, first: int, times: Floats1, frames: Frames,
    request: Request, u: Floats3, table: Floats3, scratch: Scratch,
) -> None:  # fmt: skip
    """This worker's share of `Observing.observe`."""
    numbers, nodes = scratch.numbers[worker], request.cells + 1
    work, length = numbers[2 * nodes :], snapshots.shape[2] + 2 * _MARGIN
    for index in range(worker, len(reached) * stops, len(scratch.numbers)):
        i, stop = index // stops, index % stops
        row = table[i, first + stop]
        if stop < reached[i]:
            masses = frames.cells[frames.kind[i], MASS]
            cells = _Cells(masses, work, work[length:], work[2 * length :])
            start, crossed = _load(cells, snapshots[i, stop], frames, i, request.dx)
            if request.columns.collapsed != ABSENT:
                row[request.columns.collapsed] = _mass_in_points(cells, frames.point_density[i]) / frames.mass[i]
            fault = int(Fault.BROKEN)
            if not crossed:
                _find_slopes(cells, work[3 * length :])
                start += frames.centre[i] + frames.speed[i] * times[stop] - request.first * request.dx
                profile = _sample(cells, start, request, numbers, numbers[nodes:])
                fault = _fault_at_edges(profile, frames.mass[i], request)
                if fault == Fault.NONE:
                    record(profile, request, u[i, first + stop], row, work, scratch.indices[worker])
                    if request.columns.border_v != ABSENT:
                        _record_gaps(snapshots[i, stop], frames, i, profile.mass, request, row)
            if fault != Fault.NONE:
                record_nothing(u[i, first + stop], row)
            row[request.columns.fault] = fault
        else:
            record_nothing(u[i, first + stop], row)


def _load(cells: _Cells, widths: Floats1, frames: Frames, i: int, dx: float) -> tuple[float, bool]:
    """Set the widths and u. Returns the first particle's place from the centre, and whether particles have crossed."""
    count, beyond = len(widths), frames.cells[frames.kind[i], MASS_BEYOND]
    half_volume, half_gap = 0.5 / frames.density_bound[i], 0.5 * frames.closed_gap[i]
    for c in range(_MARGIN):
        cells.width[c] = cells.width[count + _MARGIN + c] = cells.u[c] = cells.u[count + _MARGIN + c] = 0.0
    for c in range(count):
        width = max(widths[c], cells.mass[c] * half_volume if cells.mass[c] > 0 else half_gap)
        cells.width[c + _MARGIN], cells.u[c + _MARGIN] = width, cells.mass[c] / width
    narrowest, length, start = math.inf, 0.0, 0.0
    for c in range(count):
        narrowest, length = min(narrowest, widths[c]), length + abs(widths[c])
        start -= cells.width[c + _MARGIN] * beyond[c]
    return start, not (narrowest > -_OVERLAP * (length + dx) and length < math.inf)


def _record_gaps(widths: Floats1, frames: Frames, i: int, mass: float, request: Request, row: Floats1) -> None:
    """`_note_gaps` for one profile."""
    masses, last, columns = frames.cells[frames.kind[i], MASS], len(widths) - 1, request.columns
    at_left = widths[0] if masses[0] == 0 else math.nan
    at_right = widths[last] if masses[last] == 0 else math.nan
    for k in range(MOST_GROUPS + 1):
        border = row[columns.border_v + k]
        widest = at_left if border == 0 else at_right if border == mass else math.nan
        if 0 < border < mass:
            level, at_level = masses[0], border
            for c in range(1, last):
                level += masses[c]
                if masses[c] == 0 and abs(border - level) <= BORDER_BLUR * mass and not widest >= widths[c]:
                    widest, at_level = widths[c], level
            if widest < request.dx:
                row[columns.border_v + k], row[columns.border_u + k] = at_level, 0.0
        squeeze = 1 - widest / frames.closed_gap[i]
        row[columns.border_pressure + k] = 0.0 if squeeze < 0 else squeeze / frames.contact_compliance[i]


def _mass_in_points(cells: _Cells, point_density: float) -> float:
    mass = 0.0
    for c in range(len(cells.mass)):
        mass += cells.mass[c] if cells.u[c + _MARGIN] > point_density else 0.0
    return mass


def _find_slopes(cells: _Cells, toward_next: Floats1) -> None:
    """Van Albada's mean of the slopes toward both neighbours, as far as u stays positive."""
    count, u, width = len(cells.mass), cells.u, cells.width
    for c in range(_MARGIN - 1, count + _MARGIN):
        toward_next[c] = 2 * (u[c + 1] - u[c]) / (width[c + 1] + width[c])
    for c in range(_MARGIN, count + _MARGIN):
        before, after = toward_next[c - 1], toward_next[c]
        mean = max(before * after, 0.0) * (before + after) / (before * before + after * after + 1e-300)
        cells.slope[c] = _within(mean, 2 * u[c] / width[c])


def _within(value: float, size: float) -> float:
    return min(max(value, -size), size)


class _Front(NamedTuple):
    """How far the sampling has come: the next node, the end of the last piece, the mass up to there, and the peak."""

    node: int
    place: float
    mass: float
    peak: float


def _sample(cells: _Cells, start: float, request: Request, density: Floats1, v: Floats1) -> Profile:
    """Exact averages over the cells of the grid. Places count from its first node."""
    u, per_dx = cells.u, 1 / request.dx
    node = math.ceil(min(max(start * per_dx, 1.0), float(request.cells)))
    first, place, mass, peak = node - 1, start, 0.0, 0.0
    v[first] = 0.0
    for c in range(_MARGIN, len(cells.mass) + _MARGIN):
        before, after = u[c - 1], u[c + 1]
        across = abs(after - before)
        beside = abs(before - u[c - 2]) + abs(u[c + 2] - after) + FAINT * (before + after)
        front = _Front(node, place, mass, peak)
        if across > SMOOTH * beside and before > 0 and u[c] > 0 and after > 0:
            left, right = _with_jump(cells, c, min((across / beside - SMOOTH) / (JUMP - SMOOTH), 1.0))
            node, place, mass, peak = _add(right, _add(left, front, request, density, v), request, density, v)
        else:
            node, place, mass, peak = _add(_Piece(cells.width[c], u[c], cells.slope[c]), front, request, density, v)
    v[node], density[node - 1] = mass, (mass - v[node - 1]) * per_dx
    return Profile(density, v, first, node, mass, max(peak, density[node - 1]))


def _add(piece: _Piece, front: _Front, request: Request, density: Floats1, v: Floats1) -> _Front:
    """Set v on the nodes under this piece, and u in the cells before them."""
    node, peak, per_dx = front.node, front.peak, 1 / request.dx
    end, mass = front.place + piece.length, front.mass + piece.length * piece.mean
    at_end, reach = piece.mean + piece.slope * piece.length / 2, min(end * per_dx, float(request.cells))
    before = v[node - 1]
    while node < reach:
        back = end - node * request.dx
        v[node] = level = max(min(mass - back * (at_end - back * (piece.slope / 2)), mass), before)
        density[node - 1] = average = (level - before) * per_dx
        node, before, peak = node + 1, level, max(peak, average)
    return _Front(node, end, mass, peak)


def _with_jump(cells: _Cells, c: int, weight: float) -> tuple[_Piece, _Piece]:
    """Each neighbour's line is carried in as far as the jump."""
    mass, width, own_slope = cells.mass[c - _MARGIN], cells.width[c], cells.slope[c]
    left_edge, left_slope = _carried_in(cells, c - 1, 1.0, mass, width)
    right_edge, right_slope = _carried_in(cells, c + 1, -1.0, mass, width)
    left_mean, right_mean, left = left_edge, right_edge, 0.0
    weight *= _distinct(left_edge, right_edge)
    for _ in range(2):
        gap = left_mean - right_mean
        left = min(max((mass - right_mean * width) / (math.inf if gap == 0 else gap), 0.0), width)
        weight *= _distinct(left_mean, right_mean)
        left_mean = left_edge + left_slope * min(left, 2 * mass / left_edge) / 2
        right_mean = right_edge - right_slope * min(width - left, 2 * mass / right_edge) / 2
    right = width - left
    scale = weight * mass / (left * left_mean + right * right_mean)
    left_mean = scale * left_mean + (1 - weight) * (mass / width - own_slope * right / 2)
    right_mean = scale * right_mean + (1 - weight) * (mass / width + own_slope * left / 2)
    left_slope = _within(scale * left_slope + (1 - weight) * own_slope, 2 * left_mean / max(left, 1e-100))
    right_slope = _within(scale * right_slope + (1 - weight) * own_slope, 2 * right_mean / max(right, 1e-100))
    return _Piece(left, left_mean, left_slope), _Piece(right, right_mean, right_slope)


def _carried_in(cells: _Cells, neighbour: int, inward: float, mass: float, width: float) -> tuple[float, float]:
    """u at the cell's edge, and a slope that changes it by half at most."""
    mean, slope = cells.u[neighbour], cells.slope[neighbour]
    edge = max(mean + inward * slope * cells.width[neighbour] / 2, mean / 2)
    return edge, _within(slope, 0.5 * edge / min(width, 2 * mass / edge))


def _distinct(left: float, right: float) -> float:
    return min(abs(left - right) / (FAINT * (left + right)), 1.0)


def _fault_at_edges(profile: Profile, mass: float, request: Request) -> int:
    most = request.edge_share * mass
    at_left = profile.first == 0 and profile.v[1] > most
    at_right = profile.stop == request.cells and mass - profile.v[profile.stop - 1] > most
    return Fault.AT_LEFT_EDGE if at_left else Fault.AT_RIGHT_EDGE if at_right else Fault.NONE
