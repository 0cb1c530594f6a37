"""What gpuagg raises and warns."""

import difflib
import warnings
from collections.abc import Iterable, Sequence


class GpuaggError(ValueError):
    """Bad input or an unavailable backend. Nothing has been written."""


class NoSteadyState(GpuaggError):
    """The model has no profile that keeps its shape."""


class GpuaggWarning(UserWarning):
    """The run goes on, but its results need a second look."""


def warn(message: str) -> None:
    warnings.warn(message, GpuaggWarning, stacklevel=2)


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the nearest known word, or nothing if none is near."""
    by_lower_case = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), by_lower_case, n=1)
    return f" Did you mean '{by_lower_case[nearest[0]]}'?" if nearest else ""


def one_of(what: str, given: str, known: Sequence[str]) -> str:
    if given not in known:
        choices = f"choose from {', '.join(known)}" if known else "there are none"
        raise GpuaggError(f"unknown {what} {given!r}; {choices}.{did_you_mean(str(given), known)}")
    return given
