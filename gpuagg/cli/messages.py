"""Exit codes, and the words for sizes and times."""

import sys
from collections.abc import Iterable
from enum import IntEnum


class Exit(IntEnum):
    DONE = 0
    SOME_FAILED = 1
    BAD_INPUT = 2
    INTERRUPTED = 130


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def how_to_go_on(store: str | None, overwrite: bool) -> str:
    again = "the same command again" + " without --overwrite" * overwrite
    return f"Finished members are safe in {store}. Run {again} to resume."


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def aligned(rows: Iterable[tuple[str, object]]) -> str:
    return "\n".join(f"{label:<15} {value}" for label, value in rows)
