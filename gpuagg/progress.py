"""Show how far a long run is: a bar in a terminal or a notebook, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Work that ends sooner shows nothing.
_QUIET_SECONDS = 1.0
_SECONDS_BETWEEN_BARS = 0.2
_BAR_LENGTH = 20

# In a log, lines come at doubling intervals up to this one.
_MOST_SECONDS_BETWEEN_LINES = 60


@contextmanager
def show_progress(all_steps: int, all_members: int, wanted: bool | None) -> Iterator[Callable[[int, int], None]]:
    """Yields a function that takes the steps and the members newly finished. By default a log gets no lines."""
    watched = _is_watched()
    meter = _Meter(all_steps, all_members, watched)
    try:
        yield meter.advance if (watched if wanted is None else wanted) else lambda _steps, _members: None
    finally:
        meter.erase()


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{max(seconds, 0.1):.1f} s"


def _is_watched() -> bool:
    """Only a notebook's shell has a kernel."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class _Meter:
    """The bar is plain text after a carriage return, which terminals and notebooks both redraw in place."""

    def __init__(self, all_steps: int, all_members: int, as_bar: bool) -> None:
        self._all_steps, self._all_members, self._as_bar = all_steps, all_members, as_bar
        self._steps = self._members = self._shown_length = 0
        self._start = time.monotonic()
        self._next_showing = self._start + _QUIET_SECONDS

    def advance(self, steps: int, members: int) -> None:
        now = time.monotonic()
        self._steps, self._members = self._steps + steps, self._members + members
        if not self._steps:
            self._start = now
        if not self._steps or now < self._next_showing:
            return
        share, elapsed = min(self._steps / self._all_steps, 1.0), now - self._start
        left = duration(elapsed / share - elapsed)
        text = f"{share:4.0%}  {self._members:,}/{self._all_members:,} members, {left} left"
        if self._as_bar:
            self._draw(f"[{'#' * round(share * _BAR_LENGTH):-<{_BAR_LENGTH}}] {text}")
            self._next_showing = now + _SECONDS_BETWEEN_BARS
        else:
            print(text, file=sys.stderr, flush=True)
            self._next_showing = now + min(max(elapsed, _QUIET_SECONDS), _MOST_SECONDS_BETWEEN_LINES)

    def erase(self) -> None:
        if self._shown_length:
            self._draw("")
            self._draw("")

    def _draw(self, text: str) -> None:
        print(f"\r{text:<{self._shown_length}}", end="", file=sys.stderr, flush=True)
        self._shown_length = len(text)
