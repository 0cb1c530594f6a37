"""The cells of one line, and the numbers in them."""

import math
import re

from gpuagg.errors import GpuaggError

SPACES = " "
DELIMITERS = (",", ";", "\t", "|", SPACES)

# Fortran writes D for E, and no letter at all before an exponent of three digits.
_NUMBER = re.compile(r"[-+−]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eEdD][-+−]?[0-9]+)?|[-+]?[0-9]?\.[0-9]+[-+][0-9]{3}")
_BARE_EXPONENT = re.compile(r"(?<=[0-9])(?=[-+])")
_THOUSANDS = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_CELL = {mark: re.compile(rf'( *+"(?:[^"]|"")*+" *+|[^{mark}]*+)[{mark}]') for mark in DELIMITERS}
_ANY_DELIMITER = re.compile(r"[,;|\s]+")
_WORD = re.compile(r'(?:"[^"]*"|\S)+')

# What stands where a number was meant: a missing one, a spreadsheet's error, Fortran's overflow, or a typing slip.
_LOST_NUMBER = re.compile(
    r"(?i:[-+]?(?:nan?|n/a|n\.[ad]\.|<na>|null|none|missing|inf(?:inity)?|true|false))|\?+|\*+|#.+"
    r"|(?!1 ?/ ?[^\d\s]|10\^)[-+−<>~]?[0-9].*|[^\s(\[]*[.,][0-9]+"
)
_SPREADSHEET_ERROR = re.compile(r"#(?:N/[AD]|NV|[^\Wa-z]+(?:/0)?[!?])")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def stands_for_a_number(cell: str) -> bool:
    return is_number(cell) or _LOST_NUMBER.fullmatch(cell) is not None


def is_comment(line: str) -> bool:
    """Whether a line is a comment. A mark that runs into a number, as in `#3`, may be a row's label, and is none."""
    text = line.lstrip()
    if not text.startswith(("#", "%")) or _SPREADSHEET_ERROR.match(text):
        return False
    after = text.lstrip("#%")
    return after[:1].isspace() or not any(map(is_number, words(after)))


def words(text: str) -> list[str]:
    return _ANY_DELIMITER.split(text)


def split(line: str, delimiter: str) -> list[str]:
    """A line's cells, without their quotes, and without the empty ones at the end."""
    if delimiter == SPACES:
        cells = [unquoted(word) for word in _WORD.findall(line)] if '"' in line else line.split()
    elif '"' in line:
        cells = [unquoted(cell.strip()) for cell in _CELL[delimiter].findall(line + delimiter)]
    else:
        cells = [cell.strip() for cell in line.split(delimiter)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def unquoted(word: str) -> str:
    return word[1:-1].strip() if len(word) > 1 and word[0] == word[-1] and word[0] in "\"'" else word


class Numbers:
    """Reads the numbers of one file, which must all have the same decimal mark."""

    def __init__(self, delimiter: str) -> None:
        # Beside this delimiter, this mark might separate thousands, unless some number shows that it does not.
        self._suspect = "." if delimiter == ";" else ","
        self._first: tuple[str, str, int] | None = None
        self._decimal, self._other_mark = False, ""

    def read(self, cell: str, column: str, line: int) -> float:
        if not is_number(cell) or not math.isfinite(value := _value(cell)):
            problem = f"{cell[:40]!r} is not a finite number" if cell else "the value is missing"
            raise GpuaggError(f"line {line}, column '{column}': {problem}.")
        if self._decimal and self._other_mark not in cell:
            return value
        if mark := "," if "," in cell else "." if "." in cell else "":
            self._first = self._first or (mark, cell, line)
            if mark != self._first[0]:
                raise GpuaggError(
                    f"line {line} has {cell!r} but line {self._first[2]} has {self._first[1]!r}. "
                    "Use one decimal mark, and no thousands separator."
                )
            self._other_mark = "." if mark == "," else ","
            self._decimal = self._decimal or mark != self._suspect or not _THOUSANDS.fullmatch(cell)
        return value

    def doubt(self) -> str | None:
        """Why all the numbers that were read might be wrong, or None."""
        if self._first is None or self._decimal:
            return None
        mark, cell, line = self._first
        return (
            f"line {line}: in {cell!r} the '{mark}' may mark decimals or thousands. "
            f"Write {cell}0 for the one, or {cell.replace(mark, '')} for the other."
        )


def _value(number: str) -> float:
    try:
        return float(number)
    except ValueError:
        plain = number.lower().replace("−", "-").replace(",", ".").replace("d", "e")
        return float(_BARE_EXPONENT.sub("e", plain))
