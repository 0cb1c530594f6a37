"""What the marching loop holds of its members."""

from typing import NamedTuple

from gpuagg.loops import Floats1, Floats2, Floats3, Reals1, Reals2, Reals3

# The numbers in a member's row.
ROW = (
    "time",
    "reached",  # how many times of the output block
    "outcome",
    "place",  # the cell to which the outcome refers
    "stages",  # the Euler steps taken
    "longest stage",
    "work",  # in stages, with all else counted at its rough cost
    "work allowed",  # the work at which this call ends
    "peak",
    "mass",
    "highest peak",
    "highest mass",
    "top",  # the density up to which the next step allows for A'
    "outflow",  # the highest speed at which mass left any cell in the last step
    "least rate",  # 1 / the longest step that is allowed since one was refused
    "next mark",
    "pull time",  # when the pull was last worked out
    "pull gap",  # how long before that it was worked out
    "pull frequency",  # 1 / the time until it is due again, or 0 before the start
    # These stay the same.
    "first peak",
    "first mass",
    "reach",  # the attraction's range in cells
    "strength",  # the most speed that the attraction makes for each unit of density
    "stiffness",  # the fastest rate at which it changes the density, for each unit of that
)
(
    TIME,
    REACHED,
    OUTCOME,
    PLACE,
    STAGES,
    LONGEST_STAGE,
    WORK,
    WORK_ALLOWED,
    PEAK,
    MASS,
    HIGHEST_PEAK,
    HIGHEST_MASS,
    TOP,
    OUTFLOW,
    LEAST_RATE,
    NEXT_MARK,
    PULL_TIME,
    PULL_GAP,
    PULL_FREQUENCY,
    FIRST_PEAK,
    FIRST_MASS,
    REACH,
    STRENGTH,
    STIFFNESS,
) = range(len(ROW))

# The outcomes.
GOING, AT_LEFT, AT_RIGHT, STUCK, TOO_SLOW, BLOWN_UP, OVERDRAWN, NO_GROWTH, NO_SPEED = range(9)

# The convolution takes so many cells at a time.
SOURCES_AT_ONCE = 8

# An edge shares its imbalance with so many on either side.
NEARBY = 4

# A member works in so many rows, each so much longer than its cells.
WORKING_ROWS, EXTRA_LENGTH = 6, 2 * NEARBY


class Mesh(NamedTuple):
    """What all members share. Each has `cells` cells of this `width`, and marches up to the time `end`.

    Attributes:
        pace: The share by which a step lets the slow parts change. It falls with the width.
        most_at_edge: The highest density that an end cell may have, over the mass.
        most_work: The work at which a member is given up.
    """

    cells: int
    width: float
    end: float
    pace: float
    most_at_edge: float
    most_work: float


class Block(NamedTuple):
    """An output block: so many of the `times` are `used`, and a member keeps a snapshot of u at each."""

    times: Floats1
    used: int
    snapshots: Floats3


class Changing(NamedTuple):
    """The members' state, beside their rows.

    u has a halo cell at either end; the pull and its rate are on the edges.
    """

    u: Reals2
    pull: Reals2
    pull_rate: Reals2


class Fixed(NamedTuple):
    """What is worked out once for each member.

    Attributes:
        constants: Those of its formulas.
        weights: The speed that a unit of density in a cell makes at each edge from far left to far right of it.
        drift_points, growth_points: For each edge or cell, two places x and the weight of the first.
        marks: The rising times at which a step must end. The last is infinite.
    """

    constants: Reals2
    weights: Reals2
    drift_points: Reals3
    growth_points: Reals3
    marks: Floats2


class Member(NamedTuple):
    """One member's part of all arrays, with the memory that it works in.

    `stage` is u within a step, and `pressure` is its A(u) / width. Both have halo cells. The flux at an edge is
    `rightward` times the u to its left, less `leftward` times the u to its right, less the rise of the pressure.
    The `spare` rows hold nothing for long.
    """

    mesh: Mesh
    row: Floats1
    u: Reals1
    pull: Reals1
    pull_rate: Reals1
    constants: Reals1
    weights: Reals1
    drift_points: Reals2
    growth_points: Reals2
    marks: Floats1
    stage: Reals1
    pressure: Reals1
    rightward: Reals1
    leftward: Reals1
    spare: tuple[Reals1, Reals1]

    def real(self, number: float) -> float:
        """The number in the precision of the march."""
        return self.u.dtype.type(number)  # type: ignore[return-value]


def fill_halo(values: Reals1, ring: bool) -> None:
    """On a ring a halo cell is the cell at the other end. Elsewhere it is its neighbour, so that nothing diffuses."""
    left, right = values[1], values[-2]
    values[0] = right if ring else left
    values[-1] = left if ring else right
