"""Find the groups in a profile from the places of its mass quantiles.

Two groups are distinct where the density between them falls below half of both their peaks. The density is taken
between neighbouring quantiles, so it converges as the grid is refined: it sees every gap, and no ridge of one cell.
"""

import math
from typing import NamedTuple

from gpuagg.diagnostics.binning import count_up_to_bins
from gpuagg.diagnostics.profile import Profile
from gpuagg.loops import Floats1, Integers1, each_cell

# The k-th quantile has the share (k + 1/2) / QUANTILES of the mass to its left.
QUANTILES = 200

# So many groups are measured, from the left. More are still counted.
MOST_GROUPS = 16

# A border is known only to the mass between a few quantiles: to this share.
BORDER_BLUR = 2 / QUANTILES

# Between two groups, the density falls below this share of both their peaks.
_VALLEY = 0.5

# A border lies at the first spacing that is at least this share of the widest, so that round-off breaks no tie.
_AS_WIDE = 1 - 1e-9


class Groups(NamedTuple):
    """A profile's groups. `quantiles` are places, in cells from the window's left end. `borders` are nodes.

    On a ring that is cut open, the `leftmost` group need not be the first between the borders.
    """

    number: int
    borders: Integers1
    quantiles: Floats1
    leftmost: int = 0

    def ends(self, k: int) -> tuple[int, int]:
        """The nodes at either end of the k-th group from the left, counted from 0. Beyond the last, they are one."""
        position = k + self.leftmost - (self.number if k + self.leftmost >= self.number else 0)
        position = position if k < self.number else self.number
        return self.border(position), self.border(position + 1)

    def border(self, k: int) -> int:
        """The node at the left of the k-th group, counted from 0. Beyond the last group, that at its right."""
        return self.borders[min(k, self.number)]


def place_quantiles(profile: Profile, quantiles: Floats1, nodes: Integers1) -> None:
    """Fill `quantiles`. `nodes` has one more entry, and is used for the number of the profile's nodes before each."""
    mass_between = profile.mass / QUANTILES
    count_up_to_bins(profile.v[profile.first : profile.stop], QUANTILES / profile.mass, 0.5, nodes)
    for k in each_cell(0, QUANTILES):
        cell = profile.first + max(nodes[k] - 1, 0)
        quantiles[k] = profile.place_of((k + 0.5) * mass_between, cell)


def find_borders(profile: Profile, quantiles: Floats1, borders: Integers1) -> int:
    """Fill in the nodes at the borders of the groups, with both outer ones, and return the number of groups.

    A valley begins where the spacing of the quantiles has doubled, and it ends where the spacing has halved again.
    """
    borders[0] = profile.first
    groups, k, last = 1, 0, QUANTILES - 1
    while k < last:
        closest = math.inf
        while k < last and _VALLEY * _spacing(quantiles, k) <= closest:
            closest = min(closest, _spacing(quantiles, k))
            k += 1

        valley, widest = k, 0.0
        while k < last and not _spacing(quantiles, k) < _VALLEY * widest:
            widest = max(widest, _spacing(quantiles, k))
            k += 1

        if k < last:
            while _spacing(quantiles, valley) < _AS_WIDE * widest:
                valley += 1
            borders[groups] = round((quantiles[valley] + quantiles[valley + 1]) / 2)
            groups += 1
    borders[groups] = profile.stop
    return groups


def _spacing(quantiles: Floats1, k: int) -> float:
    return quantiles[k + 1] - quantiles[k]
