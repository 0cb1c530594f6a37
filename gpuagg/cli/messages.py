"""Exit codes, and the wording that the commands share."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path

from gpuagg.printing import say, show


class Exit(IntEnum):
    DONE = 0
    SOME_FAILED = 1
    BAD_INPUT = 2
    INTERRUPTED = 130


@contextmanager
def shown_afterwards(answer: str, *files: Path | None) -> Iterator[None]:
    """The block writes these files before the answer is printed. It is printed also if the block fails."""
    try:
        yield
    finally:
        show(answer)
    for file in filter(None, files):
        say(f"Wrote {file}.")


def how_to_go_on(store: object, overwrite: bool, checkpoints: int = 0) -> str:
    again = "the same command again" + " without --overwrite" * overwrite
    under_way = f", with {count(checkpoints, 'checkpoint')} of the work under way" * bool(checkpoints)
    return f"Finished members are safe in {store}{under_way}. Run {again} to resume."


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def aligned(rows: Iterable[tuple[str, object]]) -> str:
    return "\n".join(f"{label:<15} {value}" for label, value in rows)
