"""What all parts of one translation share: the target, the line being translated, and the checks written so far."""

from collections.abc import Callable
from typing import NamedTuple

from gpuagg.compiler.target import BOOL, INT, SINGLE, Number, Refused, Target, Value, type_of


class Line(NamedTuple):
    file: str
    number: int

    def __str__(self) -> str:
        return f"{self.file}, line {self.number}"


class Check(NamedTuple):
    """The exception that a checked loop raises if this check fails."""

    error: type[Exception]
    message: str


class Writer:
    """Writes to a `target`. The checks are left out unless the loop is `checked`."""

    def __init__(self, target: Target, checked: bool) -> None:
        self.target = target
        self.checked = checked
        self.line = Line("", 0)
        self.checks: list[Check] = []

    def as_type(self, type: str, number: Number) -> Value:
        """The number as a value of this type, converted as C would."""
        if isinstance(number, Value):
            return number if number.type == type else self.target.convert(number, type)
        if type_of(number) == INT and not -(2**63) < number < 2**63:
            raise Refused(f"{number} does not fit into 64 bits")
        if type == BOOL:
            return self.target.constant(BOOL, bool(number))
        return self.target.constant(type, number)

    def require(self, condition: Callable[[], Number], error: type[Exception], message: str) -> None:
        """In a checked loop, raise `error` unless the condition holds."""
        if not self.checked:
            return
        passed, failed = self.target.label(), self.target.label()
        self.target.branch(self.as_type(BOOL, condition()), passed, failed)
        self.target.place(failed)
        self.checks.append(Check(error, f"{self.line}: {message}"))
        self.target.fail(len(self.checks))
        self.target.place(passed)


def shared_type(*numbers: object) -> str:
    """The type of a result that may be any of these numbers. Python would keep each one's own, so they must agree."""
    types = {type_of(number) for number in numbers}
    has_single = SINGLE in types
    if has_single:
        types = {SINGLE if isinstance(number, float) else type_of(number) for number in numbers}
    if len(types) > 1:
        raise Refused(
            f"{' and '.join(sorted(types))} meet here, but a result has one type. Write 0.0 for 0, or convert"
        )
    return types.pop()
