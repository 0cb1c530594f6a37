"""Read a file's rows under one header and one delimiter, or find where they disagree with it."""

from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, Texts
from gpuagg.errors import GpuaggError
from gpuagg.study.table.allowances import Allowances, label_in
from gpuagg.study.table.cells import SPACES, Numbers, is_comment, is_number, split, stands_for_a_number, words
from gpuagg.study.table.header import Header

_DELIMITER_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", SPACES: "spaces"}


class Row(NamedTuple):
    line: int
    cells: list[str]


class Columns(NamedTuple):
    """The `values` or `labels` under each name, and the file's line for each row. `doubt` is about the decimal mark."""

    values: dict[str, Floats]
    labels: dict[str, Texts]
    lines: Integers
    doubt: str | None


class WrongFormat(GpuaggError):
    """The file does not fit a reading at this `line`. `columns_agree` if only the contents of the cells are wrong."""

    def __init__(self, message: str, line: int, columns_agree: bool) -> None:
        super().__init__(message)
        self.line, self.columns_agree = line, columns_agree


@dataclass(frozen=True, eq=False)
class Reading:
    """One way to understand the file's `lines`."""

    lines: Sequence[str]
    header: Header
    delimiter: str
    allowing: Allowances

    @property
    def is_firm(self) -> bool:
        """Whether the header is written like the rows, so that it is not a title or a comment that happens to fit."""
        return self.header.plain and self.delimiter in self.header.delimiters

    @cached_property
    def first_row(self) -> Row | None:
        """The first row of numbers. Lines of units or remarks before it are passed over."""
        return next((row for row in self._rows(self.header.line) if not _is_text(row.cells)), None)

    @cached_property
    def row_names(self) -> int:
        """1 if the rows begin with a name that has no heading, as R writes them; else 0."""
        first = self.first_row
        if not (first and self.is_firm and len(first.cells) == len(self.header.headings) + 1):
            return 0
        name, *values = first.cells
        if not is_number(name):
            return int(not stands_for_a_number(name))
        text = self.lines[first.line - 1].lstrip()
        if text.startswith('"') and text.count('"') < 2 * len(first.cells):
            return int(name.isdigit())
        # The cell too many might as well be the digits after a decimal comma. A lone column is read in both ways.
        if self.delimiter == "," and len(values) > 1 and "." not in text:
            return 0
        numbered = enumerate(self._rows(first.line - 1), start=name != "0")
        return int(all(row.cells[0] == str(number) for number, row in numbered))

    @cached_property
    def places(self) -> dict[str, int]:
        """The position of each wanted column among a row's cells."""
        return {name: places[0] + self.row_names for name, places in self.header.places.items()}

    def read(self, most_rows: int | None = None) -> Columns:
        """Read the wanted columns. Raises `WrongFormat` unless all rows fit the header, and these hold numbers."""
        header, first = self.header, self.first_row
        if first is None:
            raise WrongFormat("there are no rows below the header.", header.line, False)
        numbers, values, lines = Numbers(self.delimiter), array("d"), array("q")
        of_numbers = {name: place for name, place in self.places.items() if name not in self.allowing.labels}
        labels: dict[str, list[str]] = {name: [] for name in self.places if name not in of_numbers}
        for line, cells in self._agreeing(islice(self._rows(first.line - 1), most_rows)):
            values.extend([self._number(numbers, cells[place], name, line) for name, place in of_numbers.items()])
            for name, column in labels.items():
                if (cell := cells[self.places[name]]).endswith('"') and cell.count('"') == 1:
                    raise WrongFormat(f"line {line}, column '{name}': a label runs over two lines.", line, True)
                column.append(label_in(cell))
            lines.append(line)
        for name, places in header.places.items():
            if len(places) > 1:
                raise WrongFormat(f"line {header.line}: two columns are named '{name}'.", len(self.lines), True)
        columns = np.array(values).reshape(len(lines), len(of_numbers)).T.copy()
        texts = {name: np.array(column, str) for name, column in labels.items()}
        return Columns(dict(zip(of_numbers, columns, strict=True)), texts, np.array(lines), numbers.doubt())

    def _number(self, numbers: Numbers, cell: str, name: str, line: int) -> float:
        try:
            return numbers.read(cell, name, line)
        except GpuaggError as error:
            if (value := self.allowing.number_for(cell, name)) is not None:
                return value
            advice = "" if is_number(cell) else self.allowing.advice(cell, name)
            raise WrongFormat(f"{error}{advice}", line, True) from None

    def describe(self) -> str:
        named = ", and a name before each row" * self.row_names
        return f"with line {self.header.line} as the header and {self._separation}{named}"

    @property
    def _separation(self) -> str:
        lone = len(self.header.headings) + self.row_names == 1
        return "one column" if lone else f"{_DELIMITER_NAMES[self.delimiter]} between the columns"

    def _rows(self, start: int) -> Iterator[Row]:
        for index in range(start, len(self.lines)):
            text = self.lines[index]
            if not is_comment(text) and (cells := split(text, self.delimiter)):
                yield Row(index + 1, cells)

    def _agreeing(self, rows: Iterator[Row]) -> Iterator[Row]:
        """The rows, checked against the header. One may lack a last column of notes, if others show that it is that."""
        width = len(self.header.headings) + self.row_names
        # A header that is written otherwise than the rows is that of a bare array of numbers.
        only_numbers = self.delimiter not in self.header.delimiters
        may_have_notes = self.is_firm and self.delimiter != SPACES
        shortest, has_notes, numbers_up_to = None, False, max(self.places.values()) + 1
        for row in rows:
            cells = row.cells
            if len(cells) > width or (only_numbers and not all(map(stands_for_a_number, cells))):
                raise self._wrong_width(row)
            if may_have_notes and numbers_up_to < width:
                numbers_up_to = max(numbers_up_to, _after_last_number(cells, numbers_up_to))
                has_notes |= len(cells) == width
            if len(cells) < width:
                if self.delimiter == SPACES or self.lines[row.line - 1].count(self.delimiter) < width - 1:
                    if not may_have_notes or len(cells) < numbers_up_to:
                        raise self._wrong_width(row)
                    shortest = row if shortest is None or len(cells) < len(shortest.cells) else shortest
                row = Row(row.line, cells + [""] * (width - len(cells)))
            yield row
        if shortest and not (has_notes and numbers_up_to <= len(shortest.cells)):
            raise self._wrong_width(shortest)

    def _wrong_width(self, row: Row) -> WrongFormat:
        headings, found = self.header.headings, len(row.cells) - self.row_names
        shown = ", ".join(f"'{heading:.30}'" for heading in headings[:12]) + ", ..." * (len(headings) > 12)
        if found == len(headings):
            problem = "is not a row of numbers under the header"
        else:
            problem = f"has {'more' if found > len(headings) else 'fewer'} values than the header has names"
        advice = "Give each column one heading, with any unit in brackets, and each row a value for every column."
        if found > len(headings) and self.delimiter == "," and "." not in self.lines[row.line - 1]:
            advice += " With decimal commas, separate the columns by semicolons."
        counts = f"{found} against {len(headings)} in line {self.header.line} ({shown})"
        return WrongFormat(f"line {row.line} {problem}: {counts}. {advice}", row.line, False)


def _is_text(cells: list[str]) -> bool:
    """Whether a row is text. Among units such as 1/m or [m], a 1 is the unit of a pure number."""
    cells = cells if len(cells) > 1 else words(cells[0])
    values = [cell for cell in cells if stands_for_a_number(cell)]
    units = [cell for cell in cells if cell not in values and set(cell) & set("/^[(")]
    return not values or (bool(units) and set(values) == {"1"})


def _after_last_number(cells: list[str], start: int) -> int:
    return next((place + 1 for place in range(len(cells) - 1, start - 1, -1) if is_number(cells[place])), 0)
