"""Printing that cannot fail, so that no result is lost to a console's encoding or to a closed pipe."""

import os
import sys
from contextlib import suppress
from typing import TextIO


def say(message: str, end: str = "\n") -> None:
    """Print a message on standard error."""
    _print(sys.stderr, message + end)


def show(answer: str) -> None:
    """Print a command's answer on standard output."""
    error = _print(sys.stdout, answer + "\n")
    # A reader such as `head` closes the pipe on purpose.
    if error and not isinstance(error, BrokenPipeError):
        say(f"warning: the output cannot be printed: {error}.")


def _print(stream: TextIO | None, text: str) -> Exception | None:
    """A letter that the stream's encoding lacks is written as its escape, such as \\u03b1. Returns any error."""
    if stream is None:
        return None
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except (OSError, ValueError) as error:
        # Python would else try the buffered text again at its exit, and fail with the code 120.
        with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        return error
    return None
