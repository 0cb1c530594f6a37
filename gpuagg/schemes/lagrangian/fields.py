"""What each cell and each member holds in mass coordinates, and the kinds of number that `rules.py` works on."""

from typing import Protocol, Union

Operand = Union["Real", float]


class Truth(Protocol):
    def __and__(self, other: "Truth") -> "Truth": ...
    def __or__(self, other: "Truth") -> "Truth": ...


class Real(Protocol):
    """An array, a vector of the CPU, or an expression of CUDA."""

    def __add__(self, other: Operand) -> "Real": ...
    def __radd__(self, other: float) -> "Real": ...
    def __sub__(self, other: Operand) -> "Real": ...
    def __mul__(self, other: Operand) -> "Real": ...
    def __rmul__(self, other: float) -> "Real": ...
    def __truediv__(self, other: Operand) -> "Real": ...
    def __rtruediv__(self, other: float) -> "Real": ...
    def __abs__(self) -> "Real": ...
    def __lt__(self, other: Operand) -> Truth: ...
    def __le__(self, other: Operand) -> Truth: ...
    def __gt__(self, other: Operand) -> Truth: ...
    def __ge__(self, other: Operand) -> Truth: ...


class Arithmetic(Protocol):
    """NumPy is one."""

    def where(self, condition: Truth, a: Operand, b: Operand) -> Real: ...
    def minimum(self, a: Real, b: Operand) -> Real: ...
    def maximum(self, a: Real, b: Operand) -> Real: ...


class Cell(Protocol):
    # Given at t = 0.
    width: Real
    mass: Real
    mass_beyond: Real  # the share of the member's mass that is to the right of the cell's middle
    drift: Real  # the rate at which Φ alone would change the width
    left_mobility: Real  # 1 / w of its two particles; 0 for a wall
    right_mobility: Real

    least_width: Real
    previous_width: Real
    pressure: Real

    # Newton's method: the width at which the tangent is taken, p there, and the tangent itself.
    iterate: Real
    iterate_pressure: Real
    last_update: Real
    compliance: Real
    free_width: Real

    # The solution of the last linear system.
    new_pressure: Real
    new_width: Real


class Member(Protocol):
    # Its progress.
    time: Real
    outcome: Real
    steps: Real
    iterations: Real  # of Newton's method, in all
    longest_step: Real
    reached: Real  # so many times of this output block

    # A backend sets the time to reach, and the most iterations of this call.
    target: Real
    budget: Real

    step_size: Real
    last_step_size: Real
    iteration: Real  # within this step
    rejections: Real  # in a row
    mean_density: Real  # over the mass; it sets the length that errors are measured against

    mass: Real
    density_bound: Real
    closed_gap: Real  # the least width of a cell without mass
    contact_compliance: Real  # for each unit of the least width
    pressure_offset: Real  # A(0)
    round_off: Real  # in p
    max_mean_density: Real
    tolerance: Real
    max_step_size: Real
    max_step_share: Real  # of the target
    most_iterations: Real
    speed: Real  # of the centre of mass
    to_left_edge: Real  # from the centre of mass at t = 0
    to_right_edge: Real


CELL, MEMBER = tuple(Cell.__annotations__), tuple(Member.__annotations__)
GIVEN, PROGRESS = CELL[: CELL.index("least_width")], MEMBER[: MEMBER.index("target")]
