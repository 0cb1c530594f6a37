"""What runs tasks, and what a task is."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from gpuagg.ensemble.backend_choice import Choice
from gpuagg.marching.march import Report

Input = TypeVar("Input")
Result = TypeVar("Result")

# A task gets its members, what it must know of them, and a function to call often with the steps it has taken.
Task = Callable[[range, Input, Report], Result]


def ignore(*_: object) -> None:
    """Do nothing. This is for a report that nobody waits for."""


def cut(members: int, size: int) -> list[range]:
    return [range(start, min(start + size, members)) for start in range(0, members, size)]


class Executor(Protocol):
    # The name that tasks resolve, and what it has come to on each worker.
    backend: str
    choices: list[Choice]

    @property
    def workers(self) -> int:
        """How many tasks march at full speed at once: cores, or GPUs."""

    @property
    def most_workers(self) -> int:
        """How many to plan for, if more may join."""

    @property
    def slots(self) -> int:
        """How many tasks to plan for at once."""

    @property
    def batches_a_worker(self) -> int:
        """How many tasks share a GPU."""

    def call(self, function: Callable[[], Result]) -> Result:
        """Call the function on one worker, and return its result."""

    def call_on_all(self, function: Callable[[], None]) -> None:
        """Call the function on every worker, and raise the first error."""

    def run(
        self,
        task: Task[Input, Result],
        batches: Sequence[range],
        inputs: Callable[[range], Input],
        collect: Callable[[range, Result], None],
        report: Callable[[range, int], None] = ignore,
        saved: Callable[[], object] = ignore,
    ) -> None:
        """Hand each result to `collect`, one at a time, and keep none. `report` hears from the tasks.

        `saved` gives a value that changes whenever a task has saved further work. If the run stops early, each task
        under way gets a `CancelledError` from its next report, and has time to save.
        """


def backends(executor: Executor) -> list[str]:
    return sorted({choice.backend for choice in executor.choices})


def explain(executor: Executor) -> str:
    """Which backends run, and why."""
    kinds = Counter(choice[:2] for choice in executor.choices)
    return "\n".join(
        f"Using the {backend} backend{f' on {count} of {kinds.total()} workers' * (len(kinds) > 1)}: {reason}."
        for (backend, reason), count in sorted(kinds.items())
    )
