"""How a launch deals out nodes to threads and blocks. The choice changes the time, and never a result."""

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

# Whole rounds of steps, and whole threads' worth of nodes.
_HALOS = (16, 32, 64, 128)
_TILE_THREADS = (32, 64, 128, 256, 384)

# Estimates, in the time that a warp takes to update one node a thread: a step's fixed part, and a launch from Python.
_STEP_OVERHEAD = 2
_LAUNCH = 250
_LOAD_AND_SAVE_STEPS = 4
_WARP_SCHEDULERS = 4


class Layout(NamedTuple):
    """A member is `tiles` blocks of `threads`. With several tiles, a launch takes at most `halo` steps."""

    variant: Variant
    threads: int
    tiles: int = 1
    halo: int = 0

    def shared_values(self, ends: int) -> int:
        """The pieces of Φ, and the rows through which a block's threads hand on their outer nodes."""
        return 2 * ends + (0 if self.variant.in_warp else 4 * (self.threads + 1))

    def step_cost(self, members: int, processors: int) -> float:
        warps = math.ceil(members * self.tiles / processors) * self.threads // WARP
        cost = max(warps / _WARP_SCHEDULERS, 1) * (self.variant.nodes + _STEP_OVERHEAD)
        return max(cost * (1 + _LOAD_AND_SAVE_STEPS / self.halo), _LAUNCH / self.halo) if self.halo else cost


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
