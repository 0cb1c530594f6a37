"""Time gpuagg beside its peers: on the GPU if there is one, and otherwise on the CPU, under Linux.

All take the same steps on the same grid, in float64, and their results are compared.
"""

import argparse
import os
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks import (
    accuracy,
    costs,
    cpu,
    field_counts,
    fitting,
    gpu,
    host,
    live_page,
    refining,
    spot_check,
    tolerance,
    whole_run,
    wider,
)
from gpuagg.ensemble.backend_choice import resolve
from gpuagg.store.layout import software


def processor() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    return next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())


@contextmanager
def one_core() -> Iterator[None]:
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(before)})
    yield
    os.sched_setaffinity(0, before)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        help="gpu, peers, wider, whole-run, host, refining, cells, accuracy, checking, checkpoints, workers, "
        "start-up, reading, sensitivity; and only by name million, tolerance, tails, wider-tolerance, estimate, fit, "
        "coverage, field-counts and live-page",
    )
    parser.add_argument(
        "--members",
        type=int,
        help="by default 1024 on a GPU, 32 on a core, 200 for tolerance and tails, 50 sweeps and 100 data sets",
    )
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--figure", type=Path, default=Path("accuracy.png"), help="of error against time")
    options = parser.parse_args()
    choice, rounds = resolve("auto"), options.rounds
    parts: dict[str, Callable[[], object]] = {
        "peers": one_core()(lambda: cpu.against_peers(options.members or 32, rounds)),
        "wider": one_core()(lambda: wider.against_peers(rounds)),
        "whole-run": lambda: whole_run.compare(rounds),
        "host": host.compare,
        "refining": lambda: refining.compare(rounds),
        "cells": one_core()(costs.cells),
        "accuracy": one_core()(lambda: accuracy.compare(options.figure)),
        "checking": lambda: costs.checking(rounds),
        "workers": lambda: costs.workers(rounds),
        "start-up": lambda: costs.start_up(rounds),
        "reading": costs.reading,
        "checkpoints": costs.checkpoints,
        "sensitivity": fitting.sensitivity,
    }
    chosen = options.parts or (["gpu"] if choice.backend == "cupy" else list(parts))
    parts["gpu"] = lambda: gpu.against_peers(options.members or 1024, rounds)
    parts["tolerance"] = lambda: tolerance.compare(options.members or 200)
    parts["tails"] = lambda: tolerance.compare_independently(options.members or 200)
    parts["wider-tolerance"] = lambda: wider.within_tolerance(options.members or 200)
    parts["estimate"] = lambda: spot_check.compare(options.members or 50)
    parts["million"] = lambda: costs.members([10**5, 10**6])
    parts["fit"], parts["coverage"] = fitting.against_peer, lambda: fitting.coverage(40)
    parts["field-counts"] = lambda: field_counts.compare(options.members or 100)
    parts["live-page"] = live_page.compare
    if unknown := set(chosen) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    print(f"{processor()}; {choice.backend} backend: {choice.reason}")
    print(", ".join(f"{name} {version}" for name, version in software().items()))
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
