"""How a launch deals out nodes or cells to threads and blocks."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

WARP = 32


class Variant(NamedTuple):
    """A kernel, whose threads each hold `nodes` nodes. Many save work; few spread a member over more of the device."""

    nodes: int
    in_warp: bool

    @property
    def name(self) -> str:
        return f"{'warp' if self.in_warp else 'block'}_{self.nodes}"

    @property
    def most_threads(self) -> int:
        # This leaves a thread 168 registers. With 128, eight nodes of float64 spill.
        return WARP if self.in_warp else 384


VARIANTS = (Variant(4, True), Variant(8, True), Variant(2, False), Variant(8, False))

# Whole threads' worth of nodes.
_HALOS = (16, 32, 64, 128)
_TILE_THREADS = (32, 64, 128, 256, 384)

# Estimates, in the time that a warp takes to update one node a thread: a step's fixed part, and a launch from Python.
_STEP_OVERHEAD = 2
_LAUNCH = 250
_LOAD_AND_SAVE_STEPS = 4
_WARP_SCHEDULERS = 4


class Layout(NamedTuple):
    """A member is `tiles` blocks of `threads`. With several tiles, a launch takes at most `halo` steps.

    The choice changes the time, and never a result.
    """

    variant: Variant
    threads: int
    tiles: int = 1
    halo: int = 0

    def shared_values(self, ends: int) -> int:
        """The pieces of Φ, and the rows through which a block's threads hand on their outer nodes."""
        return 2 * ends + (0 if self.variant.in_warp else 4 * (self.threads + 1))

    def step_cost(self, members: int, batches: int, processors: int) -> float:
        """The estimated time of a step, with so many such batches on the device, all launched by one process."""
        warps = math.ceil(batches * members * self.tiles / processors) * self.threads // WARP
        cost = max(warps / _WARP_SCHEDULERS, 1) * (self.variant.nodes + _STEP_OVERHEAD)
        if not self.halo:
            return cost
        return max(cost * (1 + _LOAD_AND_SAVE_STEPS / self.halo), batches * _LAUNCH / self.halo)


def layouts(cells: int, most_threads: Mapping[Variant, int]) -> Iterator[Layout]:
    """The ways to hold a member, given the largest block of each kernel."""
    moving = max(cells - 1, 1)
    for variant, most in most_threads.items():
        threads = WARP * math.ceil(moving / (WARP * variant.nodes))
        if threads <= most:
            yield Layout(variant, threads)
        for threads in () if variant.in_warp else _TILE_THREADS:
            width = threads * variant.nodes
            for halo in _HALOS:
                if threads <= most and 4 * halo <= width < moving:
                    yield Layout(variant, threads, math.ceil((moving - 2 * halo) / (width - 2 * halo)), halo)


# In mass coordinates. Four cells take most of the 255 registers that a thread can have.
CELLS_A_THREAD, MOST_PARTICLE_THREADS = 4, 256


class ParticleLayout(NamedTuple):
    """A member is one block of `threads`, with room for so many `cells`. It depends on the member's size alone."""

    threads: int
    cells: int
    in_registers: bool

    @classmethod
    def of(cls, cells: int) -> "ParticleLayout":
        threads = WARP * math.ceil(cells / (WARP * CELLS_A_THREAD))
        if threads <= MOST_PARTICLE_THREADS:
            return cls(threads, threads * CELLS_A_THREAD, True)
        return cls(MOST_PARTICLE_THREADS, MOST_PARTICLE_THREADS * math.ceil(cells / MOST_PARTICLE_THREADS), False)

    def shared_bytes(self, member_fields: int) -> int:
        """The size of `Exchange` in particles.cu: the member with its step, 12 numbers a thread, and 5 a warp."""
        return 8 * (member_fields + 5 + 12 * self.threads + 5 * self.threads // WARP)
