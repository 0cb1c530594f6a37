"""Columns of numbers, from a text file or from Python."""

from typing import NamedTuple

from gpuagg.arrays import Floats, Integers


class Table(NamedTuple):
    """Some `columns` under the names that were asked for. `origins` say where each was found in the `source`.

    `others` are the headings that were not asked for. A file has `lines`, one for each row.
    """

    source: str
    columns: dict[str, Floats]
    origins: dict[str, str]
    others: list[str]
    lines: Integers | None = None

    @property
    def rows(self) -> int:
        return len(next(iter(self.columns.values())))

    def where(self, row: int) -> str:
        return f"position {row}" if self.lines is None else f"line {self.lines[row]}"
