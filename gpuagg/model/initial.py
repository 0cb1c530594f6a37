"""The three forms of initial data, and their exact primitive v on the grid."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuagg import limits
from gpuagg.arrays import Floats, Integers, Parameters, chosen, distinct_columns, unique_among
from gpuagg.decimals import round_off_removed
from gpuagg.model.curves import Curves
from gpuagg.model.function import Function
from gpuagg.model.outline import Outline
from gpuagg.model.quadrature import ROUND_OFF, cell_masses, trace
from gpuagg.model.tree import Formula
from gpuagg.status import Failure, Refusal, Status, refuse

_BAD = Status.BAD_INITIAL_DATA
_LEAST_MASS = 1e-30

# Long lines between points are cut, so that particles can follow their shape.
_FEWEST_PANELS = 256

# Integrating a wild formula takes some 15 MB.
_DENSITIES_AT_ONCE = 32


class Primitive(NamedTuple):
    """v at t = 0. Each row of `v` is on its own nodes, numbered from `first`, and both its end cells are empty.

    Members with the same initial data share a row, whose number is their `unique_index`.
    """

    first: Integers
    v: Floats
    unique_index: Integers

    @property
    def mass(self) -> Floats:
        """Each member's total mass."""
        return self.v[self.unique_index, -1]

    def take(self, members: Integers) -> "Primitive":
        rows, unique_index = unique_among(self.unique_index, members)
        return Primitive(self.first[rows], self.v[rows], unique_index)

    def at(self, nodes: Integers) -> Floats:
        """Each row's v at the nodes with these numbers."""
        columns = np.clip(nodes - self.first[:, None], 0, self.v.shape[1] - 1)
        return np.take_along_axis(self.v, columns, axis=1)

    def on_nodes(self, first: int, count: int) -> Floats:
        """Each row's v on `count` common nodes. Mass that lies outside them is put into the end cells."""
        v = self.at(np.arange(first, first + count))
        v[:, 0], v[:, -1] = 0.0, self.v[:, -1]
        return v


class InitialData(ABC):
    @property
    @abstractmethod
    def formulas(self) -> tuple[Formula, ...]:
        """The formulas through which this data depends on parameters."""

    @abstractmethod
    def support(self, parameters: Parameters, members: int) -> tuple[Floats, Floats]:
        """A range of x for each member, outside which its density is 0."""

    @abstractmethod
    def mass_left_of(self, parameters: Parameters, nodes: Floats) -> Floats:
        """The mass to the left of `nodes` (members, nodes), which cover the support."""

    @abstractmethod
    def outlines(self, parameters: Parameters, members: int) -> list[Outline]:
        """Each member's `Outline`. The members must be ones that `primitive` accepts."""

    def most_nodes(self, parameters: Parameters, members: int, dx: float) -> int:
        """The rough length of a row of `primitive`, leaving out the members that it refuses as too long."""
        start, end = self.support(parameters, members)
        with np.errstate(all="ignore"):
            cells = (end - start) / dx
        return int(np.max(cells, where=cells <= limits.CELLS, initial=0.0)) + 6

    def primitive(self, parameters: Parameters, members: int, dx: float) -> Primitive:
        """The members' v on the grid. Most sweeps leave the data alone, so each distinct one is integrated once."""
        values = np.array(values_of(self.formulas, parameters, members)).reshape(-1, members)
        distinct, unique_index = distinct_columns(values)
        try:
            first, v = self._on_own_nodes(chosen(parameters, distinct), len(distinct), dx)
        except Refusal as refusal:
            raise refusal.of_copies(unique_index) from None
        return Primitive(first, v, unique_index)

    def _on_own_nodes(self, parameters: Parameters, members: int, dx: float) -> tuple[Integers, Floats]:
        start, end = self.support(parameters, members)
        refuse(~np.isfinite(end - start), _BAD, lambda _: "the initial data has an end that is not a number.")
        refuse(
            ((end - start) / dx > limits.CELLS) | (np.maximum(-start, end) / dx > limits.NODE_INDEX),
            _BAD,
            lambda i: (
                f"grid.dx = {dx:g} is too small for initial data on [{start[i]:g}, {end[i]:g}]: "
                f"the limit is {limits.CELLS:,} cells, within {limits.NODE_INDEX:.0e} cells of x = 0."
            ),
        )
        first = np.floor(start / dx).astype(np.int64) - 2
        count = max(int((np.ceil(end / dx) - first).max()), 0) + 3
        v = np.maximum.accumulate(self.mass_left_of(parameters, (first[:, None] + np.arange(count)) * dx), axis=1)
        total = v[:, -1]
        refuse(~np.isfinite(total), _BAD, lambda _: "the initial mass is not a finite number.")
        refuse(total < _LEAST_MASS, _BAD, lambda _: "the initial data has no mass.")
        # A flux such as (2 - v)^1.5 would be undefined at a mass of 2.0000000000000004.
        mass = round_off_removed(total, 4e-15)
        return first, np.where(v >= np.minimum(total, mass)[:, None], mass[:, None], v)


def values_of(formulas: tuple[Formula, ...], parameters: Parameters, members: int) -> list[Floats]:
    return [np.broadcast_to(formula.evaluate(parameters), members) for formula in formulas]


@dataclass(frozen=True)
class Blocks(InitialData):
    """Constant densities on intervals, each given as (from, to, density). Overlaps add."""

    blocks: tuple[tuple[Formula, ...], ...]

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return sum(self.blocks, ())

    def support(self, parameters: Parameters, members: int) -> tuple[Floats, Floats]:
        ends = np.array([values_of(block[:2], parameters, members) for block in self.blocks])
        return ends.min(axis=(0, 1)), ends.max(axis=(0, 1))

    def mass_left_of(self, parameters: Parameters, nodes: Floats) -> Floats:
        v = np.zeros_like(nodes)
        for number, block in enumerate(self._values(parameters, len(nodes)), start=1):
            v += self._block(number, *block, nodes=nodes)
        return v

    def _values(self, parameters: Parameters, members: int) -> Floats:
        """The blocks' numbers, as (blocks, 3, members). A density that is negative by round-off is 0."""
        blocks = np.array([values_of(block, parameters, members) for block in self.blocks])
        density = blocks[:, 2]
        density[(density < 0) & (density >= -ROUND_OFF * density.max(axis=0))] = 0.0
        return blocks

    def outlines(self, parameters: Parameters, members: int) -> list[Outline]:
        blocks = self._values(parameters, members)
        return [self._outline(*blocks[..., i].T) for i in range(members)]

    @staticmethod
    def _outline(start: Floats, end: Floats, density: Floats) -> Outline:
        x = np.union1d(start, end)
        u = np.zeros(len(x) - 1)
        for first, stop, value in zip(np.searchsorted(x, start), np.searchsorted(x, end), density, strict=True):
            u[first:stop] += value
        return Outline.through(np.repeat(x, 2)[1:-1], np.repeat(u, 2))

    @staticmethod
    def _block(number: int, *block: Floats, nodes: Floats) -> Floats:
        start, end, density = block
        refuse(end < start, _BAD, lambda i: f"block {number} runs backwards, from {start[i]:g} to {end[i]:g}.")
        refuse(density < 0, _BAD, lambda i: f"block {number} has a negative density, {density[i]:g}.")
        return density[:, None] * np.clip(nodes - start[:, None], 0.0, (end - start)[:, None])


@dataclass(frozen=True)
class Density(InitialData):
    """A formula in x between two ends."""

    density: Function
    ends: tuple[Formula, ...]

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return *self.density.constants, *self.ends

    def support(self, parameters: Parameters, members: int) -> tuple[Floats, Floats]:
        start, end = values_of(self.ends, parameters, members)
        return start, end

    def mass_left_of(self, parameters: Parameters, nodes: Floats) -> Floats:
        start, end = self.support(parameters, len(nodes))
        refuse(end <= start, _BAD, lambda i: f"initial.support is empty: from {start[i]:g} to {end[i]:g}.")
        masses = np.zeros((len(nodes), nodes.shape[1] - 1))
        failures: dict[int, Failure] = {}
        for some, density in self._few_at_a_time(parameters, len(nodes)):
            try:
                masses[some] = cell_masses(density, start[some], end[some], nodes[some])
            except Refusal as refusal:
                failures |= {int(some[k]): failure for k, failure in refusal.failures.items()}
        if failures:
            raise Refusal(failures)
        return np.pad(np.cumsum(masses, axis=1), ((0, 0), (1, 0)))

    def outlines(self, parameters: Parameters, members: int) -> list[Outline]:
        start, end = self.support(parameters, members)
        parts = self._few_at_a_time(parameters, members)
        return [Outline.through(x, u) for some, density in parts for x, u in trace(density, start[some], end[some])]

    def _few_at_a_time(self, parameters: Parameters, members: int) -> Iterator[tuple[Integers, Curves]]:
        density = Curves.bind(self.density, parameters, members)
        for first in range(0, members, _DENSITIES_AT_ONCE):
            some = np.arange(first, min(first + _DENSITIES_AT_ONCE, members))
            yield some, density.take(some)


@dataclass(frozen=True)
class Points(InitialData):
    """Straight lines between points, and 0 outside them. `x` never decreases; a repeated x is a jump."""

    x: Floats
    u: Floats

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return ()

    def support(self, parameters: Parameters, members: int) -> tuple[Floats, Floats]:
        return np.full(members, self.x[0]), np.full(members, self.x[-1])

    def outlines(self, parameters: Parameters, members: int) -> list[Outline]:
        more = np.setdiff1d(np.linspace(self.x[0], self.x[-1], _FEWEST_PANELS + 1), self.x)
        x, u = np.append(self.x, more), np.append(self.u, np.interp(more, self.x, self.u))
        order = np.argsort(x, kind="stable")
        return [Outline.through(x[order], u[order])] * members

    def mass_left_of(self, parameters: Parameters, nodes: Floats) -> Floats:
        x, u = self.x, self.u
        width = np.diff(x)
        up_to_point = np.append(0.0, np.cumsum(width * (u[1:] + u[:-1]) / 2))
        slope = np.append(np.diff(u) / np.where(width > 0, width, 1.0), 0.0)
        at = np.clip(nodes[0], x[0], x[-1])
        i = np.searchsorted(x, at, side="right") - 1
        past = at - x[i]
        return np.broadcast_to(up_to_point[i] + past * (u[i] + slope[i] * past / 2), nodes.shape)
