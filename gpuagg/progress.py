"""Show how far a run is: a bar on a terminal, and a line now and then in a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from gpuagg.cli.messages import duration, say

# In a log, lines come at doubling intervals up to this one.
_MOST_SECONDS_BETWEEN_LINES = 60


@contextmanager
def show_progress(all_steps: int, all_members: int) -> Iterator[Callable[[int, int], None]]:
    """Yields a function that takes the steps and the members newly finished."""
    console = Console(stderr=True)
    columns = BarColumn(), TaskProgressColumn(), TextColumn("{task.description}")
    steps_done = members_done = 0
    start, next_line = time.monotonic(), 1.0

    with Progress(*columns, console=console, transient=True, disable=not console.is_interactive) as bar:
        task = bar.add_task("starting", total=max(all_steps, 1))

        def advance(steps: int, members: int) -> None:
            nonlocal steps_done, members_done, start, next_line
            now = time.monotonic()
            steps_done, members_done = steps_done + steps, members_done + members
            if not steps_done:
                start = now
                return
            left = (now - start) * (all_steps - steps_done) / steps_done
            text = f"{members_done:,}/{all_members:,} members, {duration(left)} left"
            bar.update(task, completed=steps_done, description=text)
            if not console.is_interactive and now - start > next_line:
                next_line = now - start + min(now - start, _MOST_SECONDS_BETWEEN_LINES)
                say(f"{steps_done / all_steps:4.0%}  {text}")

        yield advance
