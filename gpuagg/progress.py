"""Show how far long work is: a bar in a terminal or a notebook, and a line now and then in a log."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

from gpuagg.printing import say

# Work that ends sooner shows nothing.
_QUIET_SECONDS = 1.0
_SECONDS_BETWEEN_BARS = 0.2
_BAR_LENGTH = 20

# In a log, lines come at doubling intervals up to this one.
_MOST_SECONDS_BETWEEN_LINES = 60


@contextmanager
def show_status(wanted: bool | None) -> Iterator[Callable[[str], None]]:
    """A line of status. The block gets a function that takes the latest news. By default a log gets none."""
    with _Line(wanted) as line:
        yield lambda text: line.show(text) if line.is_due() else None


@contextmanager
def show_progress(all_steps: int, all_members: int, wanted: bool | None) -> Iterator[Callable[[int, int], None]]:
    """A bar of progress. The block gets a function that takes the steps and the members newly finished."""
    with _Line(wanted) as line:
        yield _Meter(all_steps, all_members, line).advance


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{max(seconds, 0.1):.1f} s"


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook. Only a notebook's shell has a kernel."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class _Line:
    """A line that terminals and notebooks redraw in place, after a carriage return. A log gets whole lines."""

    def __init__(self, wanted: bool | None) -> None:
        self.is_redrawn, self._start, self._shown_length = _is_watched(), time.monotonic(), 0
        is_wanted = self.is_redrawn if wanted is None else wanted
        self._next_showing = self._start + _QUIET_SECONDS if is_wanted else math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._shown_length:
            self._draw("")
            self._draw("")

    def is_due(self) -> bool:
        return time.monotonic() >= self._next_showing

    def show(self, text: str) -> None:
        now = time.monotonic()
        if self.is_redrawn:
            self._draw(text)
            self._next_showing = now + _SECONDS_BETWEEN_BARS
        else:
            say(text)
            self._next_showing = now + min(max(now - self._start, _QUIET_SECONDS), _MOST_SECONDS_BETWEEN_LINES)

    def _draw(self, text: str) -> None:
        say(f"\r{text:<{self._shown_length}}", end="")
        self._shown_length = len(text)


class _Meter:
    def __init__(self, all_steps: int, all_members: int, line: _Line) -> None:
        self._all_steps, self._all_members, self._line = all_steps, all_members, line
        self._steps = self._members = 0
        self._start = time.monotonic()
        # The pace is taken since the older of two moments, so that the leap to a checkpoint is soon forgotten.
        self._older = self._newer = self._start, 0

    def advance(self, steps: int, members: int) -> None:
        now = time.monotonic()
        self._steps, self._members = self._steps + steps, self._members + members
        if not self._steps:
            self._start = now
            self._older = self._newer = now, 0
        if not (self._steps and self._line.is_due()):
            return
        share, (since, steps_then) = min(self._steps / self._all_steps, 1.0), self._older
        left = duration((1 - share) * self._all_steps * (now - since) / max(self._steps - steps_then, 1))
        bar = f"[{'#' * round(share * _BAR_LENGTH):-<{_BAR_LENGTH}}] " * self._line.is_redrawn
        # The members of a batch march together, so none may be finished until late.
        everyone = f"{self._all_members:,} member{'s' * (self._all_members > 1)}"
        finished = f" ({self._members:,} finished)" * bool(self._members)
        self._line.show(f"{bar}{share:4.0%} of the work on {everyone}{finished}, {left} left")
        if now - self._newer[0] >= (now - self._start) / 2 and self._steps > self._newer[1]:
            self._older, self._newer = self._newer, (now, self._steps)
