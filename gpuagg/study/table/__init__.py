"""Columns of numbers, from a text file or from Python."""

from collections.abc import Mapping
from typing import NamedTuple

from gpuagg.arrays import Floats, Integers, Texts


class Table(NamedTuple):
    """Some `columns` under the names that were asked for. `origins` say where each was found in the `source`.

    `others` are the headings that were not asked for. `labels` are the columns of text. A file has `lines`, one for
    each row.
    """

    source: str
    columns: dict[str, Floats]
    origins: dict[str, str]
    others: list[str]
    labels: Mapping[str, Texts]
    lines: Integers | None = None

    @property
    def rows(self) -> int:
        return len(next(iter(self.columns.values())))

    def where(self, row: int) -> str:
        return f"position {row}" if self.lines is None else f"line {self.lines[row]}"
