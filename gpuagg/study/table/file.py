"""A table in a text file, as programs, spreadsheets and people save it.

Every line above the numbers is tried as the header, with every delimiter. A reading fits if the header and all rows
agree on the columns. The file is accepted if all readings that fit give the same numbers.
"""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from gpuagg import limits
from gpuagg.errors import GpuaggError, did_you_mean
from gpuagg.study.table import Table
from gpuagg.study.table.cells import DELIMITERS
from gpuagg.study.table.header import headers_in
from gpuagg.study.table.reading import Columns, Reading, WrongFormat
from gpuagg.study.text import read_text

_LINES_BEFORE_HEADER = 200
_VALUES_SHOWN = 3
_TOTAL = re.compile(r"\b(?:totals?|sum|summe|gesamt)\b", re.IGNORECASE)


def read_table(path: Path, names: Collection[str], required: Collection[str] = ()) -> Table:
    """Those columns of the file whose headings are among `names`."""
    lines = read_text(path, limits.TABLE_BYTES).split("\n")
    try:
        reading, columns = _choose(_readings(lines, names), required)
        if columns.doubt:
            raise GpuaggError(columns.doubt)
        _require_no_total(columns, lines[columns.lines[-1] - 1])
    except GpuaggError as error:
        raise GpuaggError(f"{path}: {error}") from None
    headings = dict(enumerate(reading.header.headings, start=reading.row_names))
    origins = {name: f"column {place + 1}, '{headings.pop(place)}'" for name, place in reading.places.items()}
    return Table(str(path), columns.values, origins, list(filter(None, headings.values())), columns.lines)


def _require_no_total(columns: Columns, last_line: str) -> None:
    is_sum = all(np.isclose(values[:-1].sum(), values[-1], rtol=1e-3) for values in columns.values.values())
    if is_sum and len(columns.lines) > 2 and _TOTAL.search(last_line):
        raise GpuaggError(f"line {columns.lines[-1]} is the total of the rows above it. Delete it.")


def _readings(lines: Sequence[str], names: Collection[str]) -> list[Reading]:
    """From the top, down to the first line that is a row under some header."""
    readings: list[Reading] = []
    last = _LINES_BEFORE_HEADER
    for line, text in enumerate(lines[:last], start=1):
        if line > last:
            break
        for header in headers_in(text, line, names):
            for delimiter in DELIMITERS:
                readings.append(reading := Reading(lines, header, delimiter))
                try:
                    last = min(last, reading.read(most_rows=1).lines[0] - 1)
                except WrongFormat:
                    continue
    if not readings:
        words = re.findall(r"[^\W\d]\w*", " ".join(line[:200] for line in lines[:20]))
        hint = next(filter(None, (did_you_mean(word, names) for word in words[:20] if word not in names)), "")
        raise GpuaggError(
            f"no header names any of the columns {', '.join(sorted(names))}. "
            f"Put a line above the numbers with a name for each column.{hint}"
        )
    return readings


def _choose(readings: list[Reading], required: Collection[str]) -> tuple[Reading, Columns]:
    fitting, misfits = _try_all(readings)
    complete = [reading for reading in fitting if set(required) <= set(reading.places)]
    kept = [reading for reading in complete if not any(_overrules(other, reading) for other in complete)]
    best = max(kept or fitting, key=lambda reading: (len(reading.places), reading.is_firm), default=None)

    # A remark may fit by chance, where the true header has a fault.
    unfit = [reading for reading in misfits if all(reading.header.line != fit.header.line for fit in fitting)]
    better = [reading for reading in unfit if best is None or _is_more_like_a_header(reading, best)]
    if best is None or (better and not (best.is_firm and kept)):
        raise misfits[max(better, key=lambda reading: _likelihood(reading, misfits[reading]))]
    if missing := sorted(set(required) - set(best.places)):
        raise GpuaggError(f"it needs the columns {' and '.join(required)}, but has no '{missing[0]}'.")
    for other in kept:
        # One line can name fewer columns under a wrong delimiter. Another line that does so may be the true header.
        rival = other.header.line != best.header.line and _names_more(best, other)
        if rival or not _agree(fitting[other], fitting[best]):
            both = sorted((best, other), key=lambda reading: reading.header.line)
            raise GpuaggError(_both_shown([(reading, fitting[reading]) for reading in both]))
    return best, fitting[best]


def _try_all(readings: list[Reading]) -> tuple[dict[Reading, Columns], dict[Reading, WrongFormat]]:
    fitting: dict[Reading, Columns] = {}
    misfits: dict[Reading, WrongFormat] = {}
    for reading in readings:
        # Tabs are spaces too, and a long file should be read once.
        if not any((reading.header, reading.first_row) == (known.header, known.first_row) for known in fitting):
            try:
                fitting[reading] = reading.read()
            except WrongFormat as misfit:
                misfits[reading] = misfit
    return fitting, misfits


def _names_more(reading: Reading, other: Reading) -> bool:
    return set(reading.places) > set(other.places)


def _is_more_like_a_header(reading: Reading, other: Reading) -> bool:
    """It names more of the wanted columns, or as many among fewer other words."""
    if len(reading.places) == len(other.places):
        return not reading.header.labelled and len(reading.header.headings) < len(other.header.headings)
    return len(reading.places) > len(other.places)


def _overrules(reading: Reading, other: Reading) -> bool:
    """A header that is written like the rows stands against the titles and comments above it."""
    if not reading.is_firm or reading.header.line <= other.header.line:
        return False
    return _names_more(reading, other) or (set(reading.places) == set(other.places) and not other.is_firm)


def _likelihood(reading: Reading, misfit: WrongFormat) -> tuple[int, ...]:
    """The reading that was most likely meant gives the error."""
    cells = len(reading.first_row.cells) if reading.first_row else 0
    alike = reading.delimiter in reading.header.delimiters and cells > 1
    return len(reading.places), misfit.line, misfit.columns_agree, alike, cells, reading.header.line


def _agree(part: Columns, whole: Columns) -> bool:
    return all(name in whole.values and np.array_equal(part.values[name], whole.values[name]) for name in part.values)


def _both_shown(both: list[tuple[Reading, Columns]]) -> str:
    lines = ["it can be read in two ways."]
    for reading, columns in both:
        shown = []
        for name, values in columns.values.items():
            first = ", ".join(f"{value:.12g}" for value in values[:_VALUES_SHOWN])
            shown.append(f"{name} = {first}{', ...' * (len(values) > _VALUES_SHOWN)}")
        lines.append(f"  {reading.describe()}: {'; '.join(shown)}")
    if both[0][0].header.line != both[1][0].header.line:
        return "\n".join([*lines, "Delete or reword the line that is not the header."])
    return "\n".join([*lines, "Save it with decimal points, without row names, and with one heading for each column."])
