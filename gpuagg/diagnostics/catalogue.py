"""Each diagnostic: its name, its meaning, its dimensions and its arithmetic.

A study's `output.variables`, the store's arrays and the manual's table all follow from these definitions. A function of
a `Profile` is compiled for the CPU and the GPU, so it is written in the language of `compiler/__init__.py`.
"""

import math

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.diagnostics.borders import BorderFlux, Borders
from gpuagg.diagnostics.definition import Catalogue, History, Measured, Quantity
from gpuagg.diagnostics.groups import MOST_GROUPS, QUANTILES, Groups
from gpuagg.diagnostics.profile import Profile
from gpuagg.diagnostics.settling import LastState, first_time_at_rest
from gpuagg.loops import Floats1, each_cell

_catalogue = Catalogue()
diagnostic, measure = _catalogue.diagnostic, _catalogue.measure
DIAGNOSTICS, MEASURES = _catalogue.diagnostics, _catalogue.measures

# The share of the mass on either side that the width leaves out.
_OUTLIERS = 1e-3

# A shape is the mean place of each of so many bands of quantiles.
_BANDS = 40
_QUANTILES_A_BAND = QUANTILES // _BANDS

_AT_BORDERS = ("border_v", "border_u", "border_pressure")


@diagnostic("total mass", default=True)
def mass(profile: Profile) -> float:
    """The sum of `u dx`."""
    return profile.mass


@diagnostic("centre of mass", Quantity.PLACE, default=True)
def centre(profile: Profile) -> float:
    """The sum of `x u dx`, over the mass."""
    return profile.in_window(profile.moment(profile.first, profile.stop) / profile.mass)


@diagnostic("largest density", Quantity.AMOUNT, default=True)
def peak(profile: Profile) -> float:
    """The largest `u`."""
    largest = 0.0
    for j in each_cell(profile.first, profile.stop):
        largest = max(largest, profile.u[j])
    return largest


@diagnostic("length that holds all but 0.1% of the mass on either side", Quantity.LENGTH, default=True)
def width(profile: Profile) -> float:
    """The distance from the place with 0.1% of the mass to its left to that with 99.9%, gaps included."""
    low, high = _OUTLIERS * profile.mass, (1 - _OUTLIERS) * profile.mass
    left, right = profile.first, profile.stop - 1
    while profile.v[left + 1] < low:
        left += 1
    while profile.v[right] >= high:
        right -= 1
    return (profile.place_of(high, right) - profile.place_of(low, left)) * profile.window.dx


@diagnostic("number of groups", Quantity.COUNT, default=True)
def groups(_: Profile, groups: Groups) -> float:
    """The number of groups that dips in the density set apart."""
    return groups.number


@diagnostic("total variation of the density", Quantity.AMOUNT, default=True)
def total_variation(profile: Profile) -> float:
    """The sum of all rises and falls of `u`. Its end at a wall is no jump."""
    # u starts and ends at 0, so it falls as much as it rises.
    rises = profile.u[profile.first]
    for j in each_cell(profile.first, profile.stop - 1):
        rises += max(profile.u[j + 1] - profile.u[j], 0.0)
    if profile.ring:
        return 2 * (rises - min(profile.u[0], profile.u[-1]))
    return 2 * rises - (profile.beside_left_wall + profile.beside_right_wall)


@diagnostic("mass of each group, from the left", Quantity.AMOUNT, of_each_group=True, default=True)
def group_mass(profile: Profile, groups: Groups, masses: Floats1) -> None:
    """The mass of each of the first 16 groups from the left. It is NaN beyond the last group."""
    for k in each_cell(0, MOST_GROUPS):
        left, right = groups.ends(k)
        masses[k] = _mass_between(profile, left, right)


@diagnostic("centre of mass of each group", Quantity.PLACE, of_each_group=True, default=True)
def group_place(profile: Profile, groups: Groups, places: Floats1) -> None:
    """The centre of mass of each of these groups."""
    places[:] = math.nan
    for k in range(min(groups.number, MOST_GROUPS)):
        left, right = groups.ends(k)
        places[k] = profile.in_window(profile.moment(left, right) / _mass_between(profile, left, right))


@diagnostic(
    "speed of each group's centre",
    Quantity.SPEED,
    of_each_group=True,
    needs=("mass", "group_mass", *_AT_BORDERS),
    default=True,
)
def group_speed(measured: Measured, flux: BorderFlux | None) -> Floats:
    """The speed of each group's centre at that instant: the change of `Φ(v) - A(u)` across it, over its mass."""
    exists = measured["group_mass"] > 0
    if flux is None:
        return np.full(exists.shape, np.nan)
    most = np.flatnonzero(exists.any(axis=(0, 1))).max(initial=0) + 1
    borders = Borders.of(measured, most + 1)
    speeds = np.full(exists.shape, np.nan)
    with np.errstate(all="ignore"):
        speeds[..., :most] = np.diff(flux.at_borders(borders)) / np.diff(borders.v)
    return np.where(exists, speeds, np.nan)


@diagnostic(
    "time from which the shape stays the same",
    needs=("mass", "peak", *_AT_BORDERS, "shape"),
    sampled=("shape", "mass"),
    default=True,
)
def settling_time(history: History, flux: BorderFlux | None) -> Floats:
    """The saved time from which the shape stays the same. It is NaN if the member has not settled."""
    last = LastState(history.last["peak"][:, None], Borders.of(history.last))
    return first_time_at_rest(history.times, history.samples, last, flux)


# The rest is measured for the diagnostics above, or for the march, and is not stored.


@measure()
def fault(_: Profile) -> float:
    """No `Fault`. A scheme that finds one writes it here."""
    return 0.0


@measure()
def collapsed(_: Profile) -> float:
    """The share of the mass that has gathered in points. A scheme that can tell writes it here."""
    return 0.0


@measure()
def unresolved(_: Profile) -> float:
    """The share of the mass in spikes that are too narrow for the cells. A scheme that can tell writes it here."""
    return 0.0


@measure()
def change(_: Profile) -> float:
    """The L1 distance from the run before, whose u this profile replaces. It is written where that happens."""
    return 0.0


@measure(MOST_GROUPS + 1)
def border_v(profile: Profile, groups: Groups, levels: Floats1) -> None:
    """v at each border."""
    for k in each_cell(0, MOST_GROUPS + 1):
        levels[k] = profile.v[groups.border(k)]


@measure(MOST_GROUPS + 1)
def border_u(profile: Profile, groups: Groups, densities: Floats1) -> None:
    """The mean of u in the two cells at each border. At either end, u beside a wall, or 0."""
    for k in each_cell(0, MOST_GROUPS + 1):
        node = groups.border(k)
        if profile.v[node] == 0:
            densities[k] = profile.beside_left_wall
        elif profile.v[node] == profile.mass:
            densities[k] = profile.beside_right_wall
        else:
            densities[k] = (profile.u[node - 1] + profile.u[node]) / 2


@measure(MOST_GROUPS + 1)
def border_pressure(_: Profile, pressures: Floats1) -> None:
    """Unknown. A scheme that resolves layers thinner than a cell writes A(u) - A(0) at each border here."""
    pressures[:] = math.nan


@measure(_BANDS)
def shape(profile: Profile, groups: Groups, places: Floats1) -> None:
    """The mean place of each band of quantiles: from the left end of a closed window, or from the centre of mass."""
    window = profile.window
    origin = 0.0 if window.walls or profile.ring else centre(profile) - window.first * window.dx
    for band in each_cell(0, _BANDS):
        total = 0.0
        for k in range(band * _QUANTILES_A_BAND, (band + 1) * _QUANTILES_A_BAND):
            total += groups.quantiles[k]
        places[band] = total / _QUANTILES_A_BAND * window.dx - origin


def _mass_between(profile: Profile, left: int, right: int) -> float:
    """The mass between two nodes, or NaN if there is none."""
    between = profile.v[right] - profile.v[left]
    return between if between > 0 else math.nan
