"""Time gpuagg beside its peers: on the GPU if there is one, and otherwise on one core.

All take the same steps on the same grid, in float64, and their results are compared.
"""

import argparse
import os
import platform
from pathlib import Path

from benchmarks import cpu, gpu
from benchmarks.timing import CASES
from gpuagg.backends.choice import resolve
from gpuagg.store.layout import software


def processor() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    return next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu", action="store_true", help="time the CPU although there is a GPU")
    parser.add_argument("--members", type=int, help="by default 1024 on a GPU and 8 on a core")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    choice = resolve("numba" if options.cpu else "auto")
    on_gpu = choice.backend == "cupy"
    if not on_gpu and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print(f"{processor()}; {choice.backend} backend: {choice.reason}")
    print(", ".join(f"{name} {version}" for name, version in software().items()))
    for name, changes in CASES.items():
        (gpu if on_gpu else cpu).compare(name, changes, options.members or (1024 if on_gpu else 8), options.rounds)


if __name__ == "__main__":
    main()
