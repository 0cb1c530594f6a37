"""The ways in which a line can be taken as a table's header."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from gpuagg.study.table.allowances import Allowances, time_in
from gpuagg.study.table.cells import DELIMITERS, SPACES, is_number, split, unquoted

_LONGEST_HEADER = 100_000

_MARK = re.compile(r"""\s*"?[#%!]+ *""")
_LABEL = re.compile(r"""[^,;\t|"(\[:=]{1,80}[:=]\s+|\w{1,80}:""")

# A unit in brackets, or COMSOL's "@ t=0". It belongs to the heading before it, whatever it holds.
_UNIT = re.compile(
    r"\((?:[^()]|\([^()]{0,40}\)){0,80}\)|\[[^\[\]]{0,80}\]|\{[^{}]{0,80}\}|@ ?\w+=[^\s,;]+(?:, \w+=[^\s,;]+)*"
)
_UNITS = re.compile(rf" {{0,80}}(?:{_UNIT.pattern})")

# Inside units, each delimiter is hidden as a private character.
_HIDE = str.maketrans({delimiter: 0xE000 + i for i, delimiter in enumerate(DELIMITERS)})
_SHOW = {hidden: delimiter for delimiter, hidden in _HIDE.items()}
_WIDE_GAP = re.compile(r"\s{2,}|\t")


class Header(NamedTuple):
    """One way to cut a `line`, counted from 1, into `headings`. `places` says which of them each wanted name has.

    `delimiters` are those that cut the line into these headings, and `plain` says that it is no comment. A
    line that is `labelled` begins with something like "Columns:".
    """

    line: int
    headings: tuple[str, ...]
    places: dict[str, list[int]]
    delimiters: frozenset[str]
    plain: bool
    labelled: bool


def headers_in(text: str, line: int, names: Collection[str], allowing: Allowances) -> Iterator[Header]:
    """The ways to take a line as a header that names a wanted column and holds no other number."""
    if len(text) > _LONGEST_HEADER:
        return
    mark = _MARK.match(text)
    text = text[mark.end() :] if mark else text
    if mark and '"' in mark[0]:
        text = '"' + text
    if label := _LABEL.match(text):
        text = text[label.end() :]
    text = _UNITS.sub(lambda unit: unit[0].translate(_HIDE), text)

    ways: dict[tuple[str, ...], set[str]] = {}
    aligned = SPACES, _WIDE_GAP.split(text.strip())
    for delimiter, cells in (*((delimiter, split(text, delimiter)) for delimiter in DELIMITERS), aligned):
        ways.setdefault(tuple(unquoted(cell.translate(_SHOW).strip()) for cell in cells), set()).add(delimiter)
    for headings, delimiters in ways.items():
        places = places_of(headings, names, allowing)
        if places and not any(is_number(heading) and heading not in places for heading in headings):
            yield Header(line, headings, places, frozenset(delimiters), plain=not mark, labelled=bool(label))


def places_of(headings: Sequence[str], names: Collection[str], allowing: Allowances) -> dict[str, list[int]]:
    """The headings that stand for each name. One with a unit counts only if there is none without.

    A time across the header is its own name.
    """
    without_units = [_UNITS.sub("", text).strip() for text in headings]
    places = _matches(without_units, names, allowing.exact) | _matches(headings, names, allowing.exact)
    if allowing.has_times_across(places):
        times = [heading for heading in headings if time_in(heading) and heading not in names]
        places |= _matches(headings, times, exact=times)
    return places


def _matches(headings: Sequence[str], names: Collection[str], exact: Collection[str]) -> dict[str, list[int]]:
    """The places of the headings that match each name. Letter case counts only where it tells two names apart."""
    places: dict[str, list[int]] = {}
    for place, heading in enumerate(headings):
        in_any_case = [name for name in names if name.casefold() == heading.casefold() and name not in exact]
        alike = [heading] if heading in names else in_any_case
        if len(alike) == 1:
            places.setdefault(alike[0], []).append(place)
    return places
