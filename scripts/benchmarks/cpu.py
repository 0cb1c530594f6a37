"""The cpu backend, through `gpuagg.run` with its checks, planning and diagnostics, beside its peers on one core."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np

import gpuagg
from benchmarks import peers
from benchmarks.limit import operations_a_second
from benchmarks.timing import CASES, report, take_turns, threshold_sweep
from gpuagg.arrays import Integers
from gpuagg.backends.cpu import time_loop
from gpuagg.backends.cpu.nodes import CpuNodes
from gpuagg.schemes.eo.stepping import Advance

# The peers' time is the same for each member, so they solve this many, and their time is scaled up.
PEER_MEMBERS = 8

# Of a cell update of Example 1's model in our kernel, with a fused multiply-add as one.
OPERATIONS = 10

NUMBA = "hand-written Numba"


@dataclass
class KernelUse:
    seconds: float = 0.0
    counters: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def computed(self) -> int:
        return sum(int(counter[:, time_loop.NODES_COMPUTED].sum()) for counter in self.counters.values())


@contextmanager
def watching_the_kernel() -> Iterator[KernelUse]:
    use, advance = KernelUse(), CpuNodes.advance

    def timed(stepper: CpuNodes, done: Integers, goals: Integers) -> Advance:
        began = perf_counter()
        result = advance(stepper, done, goals)
        use.seconds += perf_counter() - began
        use.counters[id(stepper.members.counters)] = stepper.members.counters
        return result

    with patch.object(CpuNodes, "advance", timed):
        yield use


def all_peers() -> dict[str, peers.Peer]:
    optional: dict[str, tuple[str, peers.Peer]] = {
        "JAX vmap": ("jax", partial(peers.with_jax, "vmap")),
        "JAX lax.map": ("jax", partial(peers.with_jax, "map")),
        "Devito": ("devito", peers.with_devito),
        "py-pde": ("pde", peers.with_py_pde),
    }
    if missing := [label for label, (module, _) in optional.items() if not find_spec(module)]:
        print(f"Left out, for want of the extra [peers]: {', '.join(missing)}")
    found = {label: peer for label, (_, peer) in optional.items() if label not in missing}
    return {NUMBA: peers.with_numba, "batched NumPy": partial(peers.with_arrays, np), **found}


def compare(
    name: str,
    changes: Mapping[str, Any],
    members: int,
    rounds: int,
    others: Mapping[str, peers.Peer],
    targets: Mapping[str, float],
) -> None:
    study, thresholds = threshold_sweep(members, changes)
    with watching_the_kernel() as use:
        result = gpuagg.run(study, backend="cpu", workers=1)
    (steps,), (dt,), dx = (
        set(result["steps"].values.tolist()),
        set(result["dt"].values.tolist()),
        study.to_dict()["grid"]["dx"],
    )
    rows = slice(None, None, math.ceil(members / PEER_MEMBERS))
    start = np.pad(result["v"].to_numpy()[rows, 0], ((0, 0), (1, 0)))

    def through(peer: peers.Peer) -> np.ndarray:
        return np.diff(peer(start, thresholds[rows].copy(), dx, dt, steps)) / dx

    solvers: dict[str, Any] = {"gpuagg": lambda: gpuagg.run(study, backend="cpu", workers=1)["u"].to_numpy()[rows, -1]}
    for label, peer in others.items():
        peer(start, thresholds[rows].copy(), dx, dt, steps if "JAX" in label else 1)  # compiles
        solvers[label] = partial(through, peer)
    seconds, results = take_turns(solvers, rounds)
    for label in others:
        seconds[label] = [own * members / len(start) for own in seconds[label]]

    updates, rate = members * result.sizes["x"] * steps, use.computed / use.seconds
    print(f"\n{name}: {members} members, {result.sizes['x']:,} cells, {steps:,} steps; median of {rounds}")
    print(f"computed {use.computed / updates:.0%} of the updates, at {rate / 1e9:.2f} 10^9/s in the kernel")
    if "model.flux" not in changes:
        print(f"that is {rate * OPERATIONS / operations_a_second():.0%} of the core's arithmetic peak")
    report(seconds, results, "gpuagg", updates, targets, dx)


def against_peers(members: int, rounds: int) -> None:
    others, (dense, sparse) = all_peers(), CASES
    compare(dense, CASES[dense], members, rounds, others, {NUMBA: 1.3})
    compare(sparse, {}, members, rounds, others, {NUMBA: 3, "JAX vmap": 15, "JAX lax.map": 15, "batched NumPy": 50})
    fourth = gpuagg.Study("example4").to_dict()
    changes = {"model.flux": fourth["model"]["flux"], "initial": fourth["initial"], "grid.domain": [0, 1.1]}
    compare("Example 4", changes, members, rounds, {NUMBA: peers.with_numba_cosine}, {NUMBA: 5})
    compare("Example 1 at dx = 0.0002", {"grid.dx": 0.0002}, 1, rounds, {NUMBA: peers.with_numba}, {NUMBA: 2})
