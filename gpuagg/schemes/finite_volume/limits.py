"""What limits a step. A limit is given as a rate: 1 / the longest step."""

import math
from collections.abc import Callable

from gpuagg.loops import each_cell
from gpuagg.schemes.finite_volume.fields import FIRST_PEAK, MASS, PEAK, TIME, Member
from gpuagg.schemes.finite_volume.terms import Terms, drift_at, growth_at, value_of

# In a stage, transport and diffusion take at most this share of a cell's mass, and growth below 0 at most the rest.
MOVED_AT_MOST = 0.9
LOST_AT_MOST = 0.1

# A step allows for densities up to this factor above the peak, or up to the second just below a pole of A.
HEADROOM, _LEAST_HEADROOM = 1.02, 1.00001

# A' is sampled at so many densities.
_SAMPLES = 64

# The slope of g is its secant over this share of the peak.
_PROBE = 1e-3

# Within a step, the drift and the growth may change with the time by so many paces.
_PACES = 8.0

# They are sampled this far from the step's ends, at which they may jump.
_INSIDE = 1e-6

# (member, terms, edge or cell, time) -> the value of a term.
_TermAt = Callable[[Member, Terms, int, float], float]


def density_allowed_for(member: Member, terms: Terms, peak: float) -> float:
    """The highest density that the next step allows for. A' is at most twice as steep there as at the peak."""
    top, at_peak = HEADROOM * peak, value_of(terms.diffusivity, member, terms, member.real(peak))
    while at_peak > 0 and top > _LEAST_HEADROOM * peak:
        at_top = value_of(terms.diffusivity, member, terms, member.real(top))
        if at_top >= 0 and at_top <= 2 * at_peak:
            return top
        top = (peak + top) / 2
    return top


def steepest_diffusion(member: Member, terms: Terms, top: float) -> float:
    """The largest A' at the cells' densities, and at samples up to `top`."""
    steepest, spacing = member.real(0.0), member.real(top / (_SAMPLES - 1))
    for k in each_cell(0, _SAMPLES):
        steepest = max(steepest, value_of(terms.diffusivity, member, terms, member.real(k) * spacing))
    if not terms.diffusivity.formula.value.smooth:
        for j in each_cell(0, member.mesh.cells):
            steepest = max(steepest, value_of(terms.diffusivity, member, terms, member.u[j + 1]))
    return float(steepest)


def stage_rate(member: Member, diffusivity: float, outflow: float) -> float:
    """The limit on a stage that keeps u from going below 0."""
    width = member.mesh.width
    return (outflow / width + 2 * diffusivity / width**2) / MOVED_AT_MOST


def growth_rate(member: Member, terms: Terms, time: float) -> float:
    """The fastest rate at which growth changes the mass, empties a cell, or changes with u. It is NaN if g ever is."""
    now, probe = member.real(time), member.real(_PROBE * max(member.row[PEAK], member.row[FIRST_PEAK]))
    fastest, total = member.real(0.0), member.real(0.0)
    for j in each_cell(0, member.mesh.cells):
        u = member.u[j + 1]
        growth = growth_at(member, terms, j, u, now)
        slope = abs(growth_at(member, terms, j, u + probe, now) - growth) / probe
        fastest = max(fastest, max(slope, -growth / (u + probe)))
        total += abs(growth)
    of_the_mass = float(total) / (member.row[MASS] / member.mesh.width + float(probe))
    return max(float(fastest), of_the_mass) if total < math.inf else math.nan


def overdrawn_cell(member: Member, terms: Terms, time: float, step: float) -> int:
    """A cell that is all but empty, and from which g would go on taking if it were. It is -1 if there is none."""
    now, length, empty = member.real(time), member.real(step), member.real(0.0)
    found = -1
    for j in each_cell(0, member.mesh.cells):
        taken = -growth_at(member, terms, j, empty, now) * length
        found = max(found, j if taken > LOST_AT_MOST * member.u[j + 1] else -1)
    return found


def step_that_follows_time(member: Member, terms: Terms, longest: float) -> float:
    """The step, halved until the drift and the growth change little with the time within it."""
    mesh, step = member.mesh, longest
    if terms.drift_has_time:
        displacement = 0.05 * mesh.pace * mesh.width
        while _changes_much(drift_at, member, terms, step, displacement * mesh.cells):
            step /= 2
    if terms.growth_has_time:
        mass = (
            0.01 * mesh.pace**2 * max(member.row[MASS], terms.precision.round_off * member.row[FIRST_PEAK] * mesh.width)
        )
        while _changes_much(_growth_now, member, terms, step, mass / mesh.width):
            step /= 2
    return step


def _growth_now(member: Member, terms: Terms, cell: int, time: float) -> float:
    return growth_at(member, terms, cell, member.u[cell + 1], time)


def _changes_much(term_at: _TermAt, member: Member, terms: Terms, step: float, negligible: float) -> bool:
    """Whether a term changes much within the step, unless that change, summed over the cells and the step, is small."""
    start = member.row[TIME]
    early, late = member.real(start + _INSIDE * step), member.real(start + (1 - _INSIDE) * step)
    middle = member.real(start + step / 2)
    change, size = member.real(0.0), member.real(0.0)
    for j in each_cell(0, member.mesh.cells):
        value = term_at(member, terms, j, middle)
        change += abs(term_at(member, terms, j, early) - value) + abs(term_at(member, terms, j, late) - value)
        size += abs(value)
    return math.inf > float(change) > max(_PACES * member.mesh.pace * float(size), negligible / step)
