"""What a table of observations may hold beside numbers under names."""

import math
import re
from collections.abc import Callable, Collection
from typing import NamedTuple

_MISSING_LABEL = re.compile(r"|nan?|n/a|<na>|#n/a", re.IGNORECASE)
_MISSING_NUMBER = re.compile(r"n\.?[ad]\.?|null|none|missing|#nv|\?+|[-–—−]+|\.", re.IGNORECASE)
_TRUTH_VALUES = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}

# Such as 12, 0,5, t=12, day 3, 12 h, or the X12 that R makes of a number.
_TIME = re.compile(
    r"(?P<prefix>(?i:t|time|hour|day|week|month|year)|X)?[ _=]{0,3}"
    r"(?P<number>-?[0-9]+(?:[.,][0-9]+)?(?:[eE][-+]?[0-9]+)?)"
    r"[ _]?(?P<unit>[(\[]?(?i:s|secs?|mins?|h|hrs?|hours?|d|days?|weeks?|months?|years?)[)\]]?)?"
)


class Allowances(NamedTuple):
    """What a table may hold beside numbers under names.

    Attributes:
        labels: The names of the columns of text.
        conditions: The names of the columns that may hold true and false, or yes and no.
        exact: The names whose letter case counts.
        missing_values: Whether a cell may lack its value. It is then NaN, or an empty label.
        has_times_across: Whether, beside the columns with these names, a heading that is a time is read too.
    """

    labels: Collection[str] = ()
    conditions: Collection[str] = ()
    exact: Collection[str] = ()
    missing_values: bool = False
    has_times_across: Callable[[Collection[str]], bool] = lambda _: False

    def number_for(self, cell: str, name: str) -> float | None:
        """The number for which a cell's text stands in the column of this name, or None."""
        if self.missing_values and (_MISSING_LABEL.fullmatch(cell) or _MISSING_NUMBER.fullmatch(cell)):
            return math.nan
        return _TRUTH_VALUES.get(cell.lower()) if name in self.conditions else None

    def advice(self, cell: str, name: str) -> str:
        """A sentence for a cell that is no number, or nothing."""
        if name not in self.conditions:
            return ""
        return f' To make a label 1 and all others 0, write NAME = {{ "{name}" = "{cell:.40}" }} under [fit.columns].'


NUMBERS_ONLY = Allowances()


def label_in(cell: str) -> str:
    """A cell's label, which is empty if it is missing."""
    return "" if _MISSING_LABEL.fullmatch(cell) else cell


class TimeHeading(NamedTuple):
    """The `time` in a heading, and the first letters of the words around it, which tell its `unit`."""

    time: float
    unit: str


def time_in(heading: str) -> TimeHeading | None:
    match = _TIME.fullmatch(heading)
    if match is None:
        return None
    words = (match["prefix"] or "", (match["unit"] or "").lstrip("(["))
    return TimeHeading(float(match["number"].replace(",", ".")), "".join(word[:1] for word in words).lower())
