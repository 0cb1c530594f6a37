"""The headings under which a table has each column of the observations."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from gpuagg.errors import GpuaggError, did_you_mean
from gpuagg.study.schema import Heading
from gpuagg.study.table import Table
from gpuagg.study.table.allowances import Allowances

OF_COUNTS, OF_DENSITIES = ("from", "to", "count", "effort"), ("u", "sigma")
NAMES = ("time", "x", *OF_COUNTS, *OF_DENSITIES, "experiment")

_ONE_FOR_EACH_REPLICATE = ("count", "effort", "u", "sigma")


@dataclass(frozen=True)
class Headings:
    """What to look for in a table.

    Attributes:
        of: The headings for each of `NAMES` and for each parameter. Only replicates have more than one.
        marked: For a parameter that is 1 in the rows with some label and else 0, that label.
        given: The names that stand under [fit.columns].
        exact: The headings whose letter case counts.
    """

    of: Mapping[str, list[str]]
    marked: Mapping[str, str]
    given: Collection[str]
    exact: Collection[str]

    @classmethod
    def chosen(cls, given: Mapping[str, Heading], fixed: Collection[str], without_value: Collection[str]) -> "Headings":
        """The headings of [fit.columns], and each other name as its own. Columns may set the parameters listed here."""
        parameters = [name for name in (*fixed, *without_value) if name not in NAMES]
        for name, heading in given.items():
            _require_shape(name, heading, parameters)
        of = {name: [heading] if isinstance(heading, str) else list(heading) for name, heading in given.items()}
        taken = {heading.casefold() for headings in of.values() for heading in headings}
        ruled_out = _ruled_out_by(given)
        own = [name for name in (*NAMES, *parameters) if name not in {*given, *ruled_out}]
        of |= {name: [name] for name in own if name.casefold() not in taken or name in without_value}
        marked = {name: next(iter(heading.values())) for name, heading in given.items() if isinstance(heading, dict)}
        return cls(of, marked, set(given), {name for name in fixed if name in own and name not in NAMES})

    @property
    def all(self) -> set[str]:
        return {heading for headings in self.of.values() for heading in headings}

    @property
    def parameters(self) -> list[str]:
        return [name for name in self.of if name not in NAMES]

    def allowances(self) -> Allowances:
        of_text = ("experiment", *self.marked)
        numbers = {heading for name, headings in self.of.items() if name not in of_text for heading in headings}
        conditions = {self.of[name][0] for name in self.parameters}
        return Allowances(self.all - numbers, conditions, self.exact, True, self.has_times_across)

    def among(self, found: Collection[str]) -> set[str]:
        """The names that have their headings among those that were `found`."""
        return {name for name, headings in self.of.items() if all(heading in found for heading in headings)}

    def has_times_across(self, found: Collection[str]) -> bool:
        """Whether a header has places, but neither a time nor values."""
        names = self.among(found)
        return ("x" in names or {"from", "to"} <= names) and not names & {"time", "count", "u"}

    def require_given(self, table: Table) -> None:
        """Refuse a table that lacks a column which [fit.columns] names."""
        for name in self.of:
            for heading in self.of[name] if name in self.given else ():
                if heading not in table.origins:
                    hint = did_you_mean(heading, table.others)
                    raise GpuaggError(f"fit.columns.{name}: {table.source} has no column '{heading}'.{hint}")


def _require_shape(name: str, heading: Heading, parameters: Collection[str]) -> None:
    if name not in (*NAMES, *parameters):
        raise GpuaggError(
            f"fit.columns: '{name}' is none of {', '.join(NAMES)}, and no parameter that is used and not fitted. "
            f'Write our name = "the file\'s name".{did_you_mean(name, (*NAMES, *parameters))}'
        )
    if isinstance(heading, list) and len(heading) > 1 and name not in _ONE_FOR_EACH_REPLICATE:
        raise GpuaggError(
            f"fit.columns.{name} must be one heading. Only {', '.join(_ONE_FOR_EACH_REPLICATE)} take lists."
        )
    if isinstance(heading, dict) and name in NAMES:
        raise GpuaggError(f"fit.columns.{name} must be a heading. Only a parameter can be set by a label.")


def _ruled_out_by(given: Collection[str]) -> tuple[str, ...]:
    """The names that are not looked for, because the given ones are of another kind of table."""
    if "u" in given:
        return OF_COUNTS
    if "count" in given:
        return (*OF_DENSITIES, *(("from", "to") if "x" in given else ()))
    return ()
