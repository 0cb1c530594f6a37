"""How a member ended. The codes and their names are part of the store's format."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask


class Status(IntEnum):
    PENDING = 0
    DONE = 1
    MASS_AT_EDGE = 2
    BREAKDOWN = 3
    BAD_FLUX = 4
    BAD_DIFFUSION = 5
    BAD_INITIAL_DATA = 6
    MU_TOO_LARGE = 7
    TOO_MANY_STEPS = 8
    BEYOND_FLOAT32 = 9
    NO_CONVERGENCE = 10
    INACCURATE = 11
    BAD_ATTRACTION = 12
    BAD_DRIFT = 13
    BAD_GROWTH = 14
    BLOW_UP = 15

    @property
    def label(self) -> str:
        return self.name.lower()


ADVICE = {
    Status.MASS_AT_EDGE: (
        "Widen grid.domain; without attraction, drift and growth, leave it out to have it chosen. If its ends are "
        'walls, set grid.boundary = "walls".'
    ),
    Status.BREAKDOWN: "Look for overflow or cancellation in the formulas, or set a smaller time.mu.",
    Status.BAD_FLUX: "model.flux must be continuous, with a bounded slope, from v = 0 to the total mass.",
    Status.BAD_DIFFUSION: "model.diffusion must be continuous and never decrease, with a bounded slope.",
    Status.BAD_INITIAL_DATA: "The initial density must be bounded and not negative, with some mass.",
    Status.MU_TOO_LARGE: "Lower time.mu, or leave it out to give each member its own step.",
    Status.TOO_MANY_STEPS: "Use a larger grid.dx or time.mu, an earlier time.end, or gentler formulas.",
    Status.BEYOND_FLOAT32: 'Use solver.precision = "float64", or rescale the model and drop constant terms.',
    Status.NO_CONVERGENCE: 'Try other solver.particles or another solver.tolerance, or solver.scheme = "eo".',
    Status.INACCURATE: "Its best result is kept, with its error_estimate. Accept that, or raise solver.tolerance.",
    Status.BAD_ATTRACTION: "model.attraction must be bounded, except for a pole at 0 that is weaker than 1 / distance.",
    Status.BAD_DRIFT: "model.drift must be bounded throughout grid.domain.",
    Status.BAD_GROWTH: "model.growth must have a value for every u that occurs, and must not be negative where u is 0.",
    Status.BLOW_UP: "Limit model.growth, as r * u * (1 - u / K) does, or use an earlier time.end.",
}


class Failure(NamedTuple):
    """Why one member failed. Of many failures of a kind, the one of lowest `rank` is shown."""

    status: Status
    cause: str
    rank: float = 0.0

    @classmethod
    def of_earlier_run(cls, status: Status) -> "Failure":
        """A failure that is known from a store, which keeps no causes. Any that has a cause is shown before it."""
        return cls(status, f"failed in an earlier run with {status.label}.", np.inf)


class Refusal(Exception):
    """Some members of a batch cannot be solved. The planner sets them aside and goes on with the rest."""

    def __init__(self, failures: dict[int, Failure]) -> None:
        super().__init__(next(iter(failures.values())).cause)
        self.failures = failures

    def of_copies(self, copy_of: Integers) -> "Refusal":
        """The refusal of all members, where member i is a copy of the `copy_of[i]`-th of those that were checked."""
        return Refusal({i: self.failures[k] for i, k in enumerate(copy_of.tolist()) if k in self.failures})


def refuse(bad: Mask, status: Status, cause: Callable[[int], str], rank: Floats | None = None) -> None:
    """Raise a `Refusal` for the members marked `bad`, if there are any."""
    if bad.any():
        members = np.flatnonzero(bad).tolist()
        raise Refusal({i: Failure(status, cause(i), 0.0 if rank is None else rank[i]) for i in members})
