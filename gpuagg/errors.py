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
    """A sentence that suggests the known word of which `word` is a typing slip, or nothing.

    A word that is only similar, as logspace is to linspace, may mean something else.
    """
    typed, by_lower_case = word.casefold(), {name.casefold(): name for name in known}
    slips = [name for name in by_lower_case if sorted(name) == sorted(typed) or _one_letter_apart(name, typed)]
    nearest = difflib.get_close_matches(typed, by_lower_case, n=1, cutoff=0.8) or slips
    return f" Did you mean '{by_lower_case[nearest[0]]}'?" if nearest else ""


def _one_letter_apart(name: str, typed: str) -> bool:
    return len(name) == len(typed) > 3 and sum(a != b for a, b in zip(name, typed, strict=True)) == 1


def one_of(what: str, given: str, known: Sequence[str]) -> str:
    if given not in known:
        choices = f"choose from {', '.join(known)}" if known else "there are none"
        raise GpuaggError(f"unknown {what} {given!r}; {choices}.{did_you_mean(str(given), known)}")
    return given


def size_in_words(amount: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if amount < 999.5:
            return f"{amount:.3g} {unit}"
        amount /= 1000
    return f"{amount:,.1f} TB"
