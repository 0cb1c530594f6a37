"""A table in a text file, as programs, spreadsheets and people save it.

A *reading* is one line as the header, with one delimiter. Every line above the numbers is tried with every delimiter:

1. A reading *fits* if the header and all rows agree on the columns.
2. Of those that fit, the one that names the most wanted columns is taken.
3. The file is refused if another one gives other numbers, or if a likelier header does not fit.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from gpuagg import limits
from gpuagg.errors import GpuaggError, did_you_mean
from gpuagg.study.table import Table
from gpuagg.study.table.allowances import NUMBERS_ONLY, Allowances
from gpuagg.study.table.cells import DELIMITERS
from gpuagg.study.table.header import headers_in
from gpuagg.study.table.reading import Columns, Reading, WrongFormat
from gpuagg.study.text import read_text

_LINES_BEFORE_HEADER = 200
_NAMES_IN_A_CAPTION = 2
_VALUES_SHOWN = 3
_TOTAL = re.compile(r"\b(?:totals?|sum|summe|gesamt)\b", re.IGNORECASE)


def read_table(
    path: Path, names: Collection[str], required: Collection[str] = (), allowing: Allowances = NUMBERS_ONLY
) -> Table:
    """Read the columns whose headings are among `names`. The `required` ones must be there."""
    return table_in(read_lines(path), path, names, required, allowing)


def read_lines(path: Path) -> list[str]:
    return read_text(path, limits.TABLE_BYTES).split("\n")


def has_header(lines: Sequence[str], names: Collection[str]) -> bool:
    """Whether a line at the top could be a header with all these names."""
    return any(
        len(header.places) == len(names)
        for line, text in enumerate(lines[:_LINES_BEFORE_HEADER], start=1)
        for header in headers_in(text, line, names, NUMBERS_ONLY)
    )


def table_in(
    lines: Sequence[str],
    path: Path,
    names: Collection[str],
    required: Collection[str] = (),
    allowing: Allowances = NUMBERS_ONLY,
) -> Table:
    """The work of `read_table`, on the `lines` of the file at `path`."""
    try:
        reading, columns = _choose(_readings(lines, names, allowing), required)
        if columns.doubt:
            raise GpuaggError(columns.doubt)
        _require_no_total(columns, lines[columns.lines[-1] - 1])
    except GpuaggError as error:
        raise GpuaggError(f"{path}: {error}") from None

    headings = dict(enumerate(reading.header.headings, start=reading.row_names))
    origins = {name: f"column {place + 1}, '{headings[place]}'" for name, place in reading.places.items()}
    others = [heading for place, heading in headings.items() if heading and place not in reading.places.values()]
    return Table(str(path), columns.values, origins, others, columns.labels, columns.lines)


def _require_no_total(columns: Columns, last_line: str) -> None:
    is_sum = all(np.isclose(values[:-1].sum(), values[-1], rtol=1e-3) for values in columns.values.values())
    if is_sum and len(columns.lines) > 2 and _TOTAL.search(last_line):
        raise GpuaggError(f"line {columns.lines[-1]} is the total of the rows above it. Delete it.")


def _readings(lines: Sequence[str], names: Collection[str], allowing: Allowances) -> list[Reading]:
    """All readings whose header lies above the first line that is a row under any of them."""
    readings: list[Reading] = []
    last_line = _LINES_BEFORE_HEADER
    for line, text in enumerate(lines[:last_line], start=1):
        if line > last_line:
            break
        for header in headers_in(text, line, names, allowing):
            for delimiter in DELIMITERS:
                reading = Reading(lines, header, delimiter, allowing)
                if _is_caption_of_times(reading, names):
                    continue
                readings.append(reading)
                try:
                    first_row = reading.read(most_rows=1).lines[0]
                except WrongFormat:
                    continue
                last_line = min(last_line, first_row - 1)
    if not readings:
        raise GpuaggError(
            f"no header names any of the columns {', '.join(sorted(names))}. "
            f"Put a line above the numbers with a name for each column.{_hint_at_typing_slip(lines, names)}"
        )
    return readings


def _is_caption_of_times(reading: Reading, names: Collection[str]) -> bool:
    """Whether the header is only a caption, such as "Time (h)", above a header with times across it."""
    row = reading.first_row
    if row is None or len(reading.places) > _NAMES_IN_A_CAPTION:
        return False
    below = headers_in(reading.lines[row.line - 1], row.line, names, reading.allowing)
    return any(reading.allowing.has_times_across(header.places) for header in below)


def _hint_at_typing_slip(lines: Sequence[str], names: Collection[str]) -> str:
    """A suggestion for the first word at the top of the file that is nearly one of the names, or nothing."""
    words = re.findall(r"[^\W\d]\w*", " ".join(line[:200] for line in lines[:20]))
    hints = (did_you_mean(word, names) for word in words[:20] if word not in names)
    return next(filter(None, hints), "")


def _choose(readings: list[Reading], required: Collection[str]) -> tuple[Reading, Columns]:
    """The reading that is meant, with its columns."""
    fitting, failing = _try_all(readings)
    complete = [reading for reading in fitting if set(required) <= set(reading.places)]
    candidates = [reading for reading in complete if not any(_overrules(other, reading) for other in complete)]
    best = max(candidates or fitting, key=lambda reading: (len(reading.places), reading.is_firm), default=None)

    # A remark may fit by chance, while the true header has a fault. That fault is then the one to report.
    lines_that_fit = {reading.header.line for reading in fitting}
    suspects = [reading for reading in failing if reading.header.line not in lines_that_fit]
    if best is None:
        raise _likeliest_fault(suspects, failing)
    suspects = [reading for reading in suspects if _is_more_like_a_header(reading, best)]
    is_beyond_doubt = best.is_firm and best in candidates
    if suspects and not is_beyond_doubt:
        raise _likeliest_fault(suspects, failing)

    if missing := sorted(set(required) - set(best.places)):
        raise GpuaggError(f"it needs the columns {' and '.join(required)}, but has no '{missing[0]}'.")
    _require_one_meaning(best, candidates, fitting)
    return best, fitting[best]


def _try_all(readings: list[Reading]) -> tuple[dict[Reading, Columns], dict[Reading, WrongFormat]]:
    """The columns of each reading that fits, and the fault of each that does not."""
    fitting: dict[Reading, Columns] = {}
    failing: dict[Reading, WrongFormat] = {}
    for reading in readings:
        # Tabs are spaces too, and a long file should be read once.
        if any((reading.header, reading.first_row) == (known.header, known.first_row) for known in fitting):
            continue
        try:
            fitting[reading] = reading.read()
        except WrongFormat as fault:
            failing[reading] = fault
    return fitting, failing


def _require_one_meaning(best: Reading, candidates: list[Reading], columns: Mapping[Reading, Columns]) -> None:
    for other in candidates:
        # One line can name fewer columns under a wrong delimiter. Another line that does so may be the true header.
        is_rival = other.header.line != best.header.line and _names_more(best, other)
        if is_rival or not _is_part_of(columns[other], columns[best]):
            upper, lower = sorted((best, other), key=lambda reading: reading.header.line)
            raise GpuaggError(_two_meanings(upper, lower, columns))


def _names_more(reading: Reading, other: Reading) -> bool:
    return set(reading.places) > set(other.places)


def _is_more_like_a_header(reading: Reading, other: Reading) -> bool:
    """Whether a reading's header names more of the wanted columns than the other's, or as many among fewer words."""
    if len(reading.places) == len(other.places):
        return not reading.header.labelled and len(reading.header.headings) < len(other.header.headings)
    return len(reading.places) > len(other.places)


def _overrules(reading: Reading, other: Reading) -> bool:
    """Whether a header that is written like the rows shows the other to be a title or a comment above it."""
    if not reading.is_firm or reading.header.line <= other.header.line:
        return False
    names_the_same = set(reading.places) == set(other.places)
    return _names_more(reading, other) or (names_the_same and not other.is_firm)


def _likeliest_fault(suspects: list[Reading], faults: Mapping[Reading, WrongFormat]) -> WrongFormat:
    """The fault of the reading that was most likely meant: the one that names the most, and got the farthest."""

    def likelihood(reading: Reading) -> tuple[int, ...]:
        fault = faults[reading]
        cells = len(reading.first_row.cells) if reading.first_row else 0
        is_cut_alike = reading.delimiter in reading.header.delimiters and cells > 1
        is_only_a_cell = is_cut_alike and fault.columns_agree
        return (
            len(reading.places),
            is_only_a_cell,
            fault.line,
            fault.columns_agree,
            is_cut_alike,
            cells,
            reading.header.line,
        )

    return faults[max(suspects, key=likelihood)]


def _is_part_of(part: Columns, whole: Columns) -> bool:
    return all(
        name in whole.values and np.array_equal(values, whole.values[name], equal_nan=True)
        for name, values in part.values.items()
    )


def _two_meanings(upper: Reading, lower: Reading, columns: Mapping[Reading, Columns]) -> str:
    """The message for a file that two readings fit."""
    lines = ["it can be read in two ways."]
    for reading in (upper, lower):
        shown = "; ".join(f"{name} = {_first_few(values)}" for name, values in columns[reading].values.items())
        lines.append(f"  {reading.describe()}: {shown}")
    if upper.header.line != lower.header.line:
        return "\n".join([*lines, "Delete or reword the line that is not the header."])
    return "\n".join([*lines, "Save it with decimal points, without row names, and with one heading for each column."])


def _first_few(values: np.ndarray) -> str:
    shown = ", ".join(f"{value:.12g}" for value in values[:_VALUES_SHOWN])
    return f"{shown}, ..." if len(values) > _VALUES_SHOWN else shown
