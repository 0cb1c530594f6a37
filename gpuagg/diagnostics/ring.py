"""A ring is measured after it has been cut open where it is emptiest. So a group across the window's ends is one."""

from gpuagg.diagnostics.groups import QUANTILES
from gpuagg.diagnostics.profile import Profile
from gpuagg.loops import Floats1, Integers1, each_cell

# A stretch counts as emptier only if it is longer by this factor, so that round-off breaks no tie.
_LONGER = 1 + 1e-9


def spare_for_ring(cells: int) -> tuple[int, int]:
    """The shape of the memory for u, v and the quantiles of a ring that is cut open."""
    return 3, max(cells + 1, QUANTILES)


def emptiest_node(quantiles: Floats1, cells: int) -> int:
    """The node in the middle of the longest stretch between two neighbouring quantiles."""
    longest, middle = quantiles[0] + cells - quantiles[-1], (quantiles[0] + cells + quantiles[-1]) / 2
    for k in range(QUANTILES - 1):
        if quantiles[k + 1] - quantiles[k] > _LONGER * longest:
            longest, middle = quantiles[k + 1] - quantiles[k], (quantiles[k + 1] + quantiles[k]) / 2
    return int(middle + 0.4999) % cells


def turn_to(node: int, u: Floats1, turned: Floats1) -> None:
    """Fill in u from this node on, once around."""
    for j in each_cell(0, len(u)):
        turned[j] = u[j + node - len(u)]


def leftmost_group(profile: Profile, number: int, borders: Integers1) -> int:
    """The position of the group whose centre is nearest to the window's left end."""
    for k in range(number):
        mass = profile.v[borders[k + 1]] - profile.v[borders[k]]
        if profile.is_past_the_end(profile.moment(borders[k], borders[k + 1]) / mass):
            return k
    return 0
