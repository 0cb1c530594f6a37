"""Seeded noise in the initial data."""

from dataclasses import dataclass

import numpy as np

from gpuagg.arrays import Floats, Integers, Parameters
from gpuagg.model.initial import InitialData, values_of
from gpuagg.model.outline import Outline
from gpuagg.model.tree import Formula
from gpuagg.status import Status, refuse

# The constants of SplitMix64 (Steele, Lea and Flood, 2014).
_GOLDEN, _MULTIPLIERS = np.uint64(0x9E3779B97F4A7C15), (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))


@dataclass(frozen=True)
class Noisy(InitialData):
    """The `plain` density, times  1 + noise * a draw  in each cell of the width `dx`.

    That width stays the study's own on any finer or coarser grid, so that all grids solve the same problem.
    """

    plain: InitialData
    noise: Formula
    seed: Formula
    dx: float

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return *self.plain.formulas, self.noise, self.seed

    def support(self, parameters: Parameters, members: int) -> tuple[Floats, Floats]:
        return self.plain.support(parameters, members)

    def mass_left_of(self, parameters: Parameters, nodes: Floats) -> Floats:
        start, end = self.support(parameters, len(nodes))
        first = np.floor(start / self.dx).astype(np.int64)[:, None] - 1
        own_nodes = first + np.arange(max(int((np.ceil(end / self.dx) - first[:, 0]).max()), 0) + 2)
        plain = self.plain.mass_left_of(parameters, own_nodes * self.dx)
        factors = self._factors(parameters, own_nodes)
        noisy = np.pad(np.cumsum(factors[:, :-1] * np.diff(plain), axis=1), ((0, 0), (1, 0)))

        cell = np.clip(np.floor(nodes / self.dx + 1e-9).astype(np.int64) - first, 0, own_nodes.shape[1] - 1)
        row = np.arange(len(nodes))[:, None]
        within_cell = self.plain.mass_left_of(parameters, nodes) - plain[row, cell]
        return np.maximum(noisy[row, cell] + factors[row, cell] * within_cell, 0.0)

    def outlines(self, parameters: Parameters, members: int) -> list[Outline]:
        noises, seeds = values_of((self.noise, self.seed), parameters, members)
        outlines = self.plain.outlines(parameters, members)
        return [self._with_noise(*each) for each in zip(outlines, noises, seeds, strict=True)]

    def _factors(self, parameters: Parameters, cells: Integers) -> Floats:
        noise, seed = values_of((self.noise, self.seed), parameters, len(cells))
        bad = Status.BAD_INITIAL_DATA
        refuse(~((noise >= 0) & (noise <= 1)), bad, lambda i: f"initial.noise must be from 0 to 1, not {noise[i]:g}.")
        refuse(~np.isfinite(seed), bad, lambda i: f"initial.seed must be a finite number, not {seed[i]:g}.")
        return 1 + noise[:, None] * draws(seed[:, None], cells)

    def _with_noise(self, plain: Outline, noise: Floats, seed: Floats) -> Outline:
        """The outline with its panels cut at the nodes."""
        nodes = self.dx * np.arange(np.ceil(plain.start[0] / self.dx), plain.end[-1] / self.dx)
        ends = np.union1d(np.union1d(plain.start, plain.end), nodes[(nodes > plain.start[0]) & (nodes < plain.end[-1])])
        middles = (ends[1:] + ends[:-1]) / 2
        panel = np.searchsorted(plain.start, middles, side="right") - 1
        x = np.column_stack([ends[:-1], ends[1:]])
        share = (x - plain.start[panel, None]) / (plain.end - plain.start)[panel, None]
        u = plain.left[panel, None] + share * (plain.right - plain.left)[panel, None]
        factors = 1 + noise * draws(seed, np.floor(middles / self.dx).astype(np.int64))
        return Outline.through(x.ravel(), (u * (factors * (middles < plain.end[panel]))[:, None]).ravel())


def draws(seed: Floats, cells: Integers) -> Floats:
    """Uniform numbers from -1 to 1. Each depends only on the seed and on its cell's number, counted from x = 0."""
    key = _mixed(np.atleast_1d(seed + 0.0).view(np.uint64) + _GOLDEN)
    bits = _mixed(key + _GOLDEN * cells.astype(np.uint64))
    return (bits >> np.uint64(11)) * 2.0**-52 - 1


def _mixed(bits: np.ndarray) -> np.ndarray:
    for shift, multiplier in zip((30, 27), _MULTIPLIERS, strict=True):
        bits = (bits ^ (bits >> np.uint64(shift))) * multiplier
    return bits ^ (bits >> np.uint64(31))


def without_noise(initial: InitialData) -> InitialData:
    return initial.plain if isinstance(initial, Noisy) else initial
