"""How many steps to ask for at once, so that progress, Ctrl-C and a display's watchdog stay alive."""

import numpy as np

from gpuagg.arrays import Integers

_SECONDS = 0.05
_FIRST_UPDATES = 2e6
_FIRST_STEPS, _FEWEST_STEPS = 1024, 16
_GROWTH = 4.0


class CallLength:
    """Calls start short and grow while they end in time, since devices and formulas differ a thousandfold in cost.

    Both the steps and their sum over members are bounded: on a GPU, one member takes as long as a hundred.
    """

    def __init__(self, updates_a_step: int) -> None:
        # The most steps of one member, and of all together.
        self._most = np.array([_FIRST_STEPS, _FIRST_UPDATES / updates_a_step])

    def next_steps(self, left: Integers) -> Integers:
        """Each member's steps in the next call, of those that it has `left`."""
        steps = min(self._most[0], self._most[1] / np.count_nonzero(left))
        return np.minimum(left, max(int(steps), _FEWEST_STEPS))

    def learn(self, taken: Integers, seconds: float) -> None:
        """Adapt to a call in which the members have `taken` these steps."""
        fitting = np.array([taken.max(), taken.sum()]) * _SECONDS / max(seconds, _SECONDS / _GROWTH)
        self._most = np.maximum(self._most, fitting) if seconds < _SECONDS else np.minimum(self._most, fitting)
