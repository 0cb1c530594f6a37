"""Columns of numbers from a CSV file, as spreadsheets and people save them."""

import csv
import math
import re
from array import array
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuagg import limits
from gpuagg.arrays import Floats, Integers
from gpuagg.errors import GpuaggError, did_you_mean
from gpuagg.study.text import read_text

_NUMBER = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# The space tells a remark from a spreadsheet's #N/A.
_REMARK = re.compile(r"\s*#( |$)")
_DELIMITERS = ",;\t| "
_LINES_BEFORE_HEADER = 100


class Table(NamedTuple):
    """`columns` under the names that were asked for, the file's line for each row, and the other headings."""

    columns: dict[str, Floats]
    lines: Integers
    others: list[str]


def read_table(path: Path, names: Collection[str]) -> Table:
    """Those columns of the file whose headings are among `names`."""
    lines = read_text(path, limits.TABLE_BYTES).split("\n")
    try:
        return _read(lines, names)
    except (GpuaggError, csv.Error) as error:
        raise GpuaggError(f"{path}: {error}") from None


def _read(lines: list[str], names: Collection[str]) -> Table:
    top, delimiter, headings = _find_header(lines, names)
    places: dict[str, int] = {}
    for place, heading in enumerate(headings):
        if (name := _match(heading, names)) and places.setdefault(name, place) != place:
            raise GpuaggError(f"line {top + 1}: two columns are named '{name}'.")

    width = max(place for place, heading in enumerate(headings) if heading) + 1
    numbers = _Numbers(delimiter)
    values, rows = array("d"), array("q")
    for line, cells in _rows(lines, top + 1, delimiter):
        if any(cells[width:]):
            raise GpuaggError(
                f"line {line} has more values than the header has names. "
                "With decimal commas, separate the columns by semicolons."
            )
        cells += [""] * (len(headings) - len(cells))
        values.extend(numbers.read(cells[place], name, line) for name, place in places.items())
        rows.append(line)
    if not rows:
        raise GpuaggError("there are no rows below the header.")
    numbers.require_unambiguous()
    columns = dict(zip(places, np.array(values).reshape(len(rows), -1).T.copy(), strict=True))
    return Table(columns, np.array(rows), [heading for heading in headings if heading and not _match(heading, names)])


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _rows(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    for index in range(start, len(lines)):
        if not _REMARK.match(lines[index]) and any(cells := _split(lines[index], delimiter)):
            yield index + 1, cells


def _match(heading: str, names: Collection[str]) -> str | None:
    """The name that a heading stands for. Letter case counts only where it tells two names apart."""
    if heading in names:
        return heading
    alike = [name for name in names if name.casefold() == heading.casefold()]
    return alike[0] if len(alike) == 1 else None


def _find_header(lines: list[str], names: Collection[str]) -> tuple[int, str, list[str]]:
    """The last line above the numbers that holds one of `names`; titles above it are passed over."""
    found = None
    words: list[str] = []
    for index, line in enumerate(lines[:_LINES_BEFORE_HEADER]):
        options = [(delimiter, _split(line.lstrip("# "), delimiter)) for delimiter in _DELIMITERS]
        delimiter, cells = max(options, key=lambda option: sum(bool(_match(c, names)) for c in option[1]))
        if found and not _REMARK.match(line) and any(map(_NUMBER.fullmatch, _split(line, found[1]))):
            break
        if any(_match(cell, names) for cell in cells) and not any(map(_NUMBER.fullmatch, cells)):
            # A lone column has no delimiter, so a comma in it is a decimal one.
            found = index, delimiter if len(cells) > 1 else "\t", cells
        words += re.findall(r"[^\W\d]\w*", line)
    if found is None:
        hint = next(filter(None, (did_you_mean(word, names) for word in words[:20])), "")
        raise GpuaggError(f"no header names any of the columns {', '.join(sorted(names))}.{hint}")
    return found


class _Numbers:
    """Reads the numbers of one file, which must all have the same decimal mark."""

    def __init__(self, delimiter: str) -> None:
        # Beside this delimiter, this mark might separate thousands, unless some number shows that it does not.
        self.suspect = "." if delimiter == ";" else ","
        self.first: tuple[str, str, int] | None = None
        self.decimal = False

    def read(self, cell: str, column: str, line: int) -> float:
        text = cell.replace("−", "-")
        if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text.replace(",", "."))):
            problem = f"{cell[:40]!r} is not a finite number" if cell else "the value is missing"
            raise GpuaggError(f"line {line}, column '{column}': {problem}.")
        if mark := "," if "," in text else "." if "." in text else "":
            self.first = self.first or (mark, cell, line)
            if mark != self.first[0]:
                raise GpuaggError(
                    f"line {line} has {cell!r} but line {self.first[2]} has {self.first[1]!r}. "
                    "Use one decimal mark, and no thousands separator."
                )
            self.decimal = self.decimal or mark != self.suspect or not _THOUSANDS.fullmatch(text)
        return value

    def require_unambiguous(self) -> None:
        if self.first and not self.decimal:
            mark, cell, line = self.first
            raise GpuaggError(
                f"line {line}: in {cell!r} the '{mark}' may mark decimals or thousands. "
                f"Write {cell}0 for the one, or {cell.replace(mark, '')} for the other."
            )
