"""What a study is fitted to: counts in stretches, or measured densities."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from gpuagg.arrays import Floats, Integers, Mask, Texts, groups_of
from gpuagg.errors import GpuaggError
from gpuagg.study.table import Table


@dataclass(frozen=True)
class Observations:
    """Counts or densities, with one of each array's values for each.

    Attributes:
        table, row: Where each was read.
        start, end: A count's stretch. For a density, both are its place.
        value: The count or the density, or NaN if it is missing.
        experiment: Its name, which tells the conditions too. It is empty if there is only one.
        conditions: The parameters that columns set.
    """

    are_counts: bool
    table: Table
    row: Integers
    time: Floats
    start: Floats
    end: Floats
    value: Floats
    effort: Floats
    sigma: Floats | None
    experiment: Texts
    conditions: Mapping[str, Floats]

    def __len__(self) -> int:
        return len(self.time)

    @property
    def is_seen(self) -> Mask:
        return ~np.isnan(self.value)

    def take(self, some: Integers | Mask) -> "Observations":
        return replace(
            self,
            row=self.row[some],
            time=self.time[some],
            start=self.start[some],
            end=self.end[some],
            value=self.value[some],
            effort=self.effort[some],
            sigma=None if self.sigma is None else self.sigma[some],
            experiment=self.experiment[some],
            conditions={name: values[some] for name, values in self.conditions.items()},
        )

    def repeats(self) -> Integers:
        """A number that observations share if nothing but their values tells them apart."""
        return groups_of(self.experiment, self.time, self.start, self.end, *self.conditions.values())

    @property
    def has_repeats(self) -> bool:
        return bool(self.repeats().max() + 1 < len(self))

    def refuse(self, bad: Mask, cause: Callable[[int], str]) -> None:
        """Raise a `GpuaggError` with the line of the first observation that is `bad`, if any is."""
        if bad.any():
            i = int(np.argmax(bad))
            raise GpuaggError(f"{self.table.source}, {self.table.where(self.row[i])}: {cause(i)}.")
