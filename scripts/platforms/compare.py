"""Compare other Pythons with this one on the main job, a sweep on many workers, a kill and resume, and a fit.

Each Python must have gpuagg installed. `windows.sh` and `arm.sh` make such Pythons, and so does `versions.sh`.
"""

import argparse
import csv
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import gpuagg

_LONGEST_SECONDS = 900

# A study that is long enough for worker processes would take an hour under emulation, so every study counts as long.
_AS_IF_LONG = "from gpuagg.ensemble import batching; batching._START_SECONDS = 0; import gpuagg.__main__"

_SWEEP = [
    "threshold",
    "--set=grid.dx=0.01",
    "--set=time={end=0.05, save=3}",
    "--set=sweep.grid={uc=[6,8,10,12], a0=[0.02,0.1,0.2]}",
]

# A block that drifts at the speed α. Its name is not in Windows' encoding for pipes.
_TO_FIT = """
model = { flux = "α * v", diffusion = "0.1 * u" }
initial.blocks = [[0, 1, 1]]
grid.dx = 0.1
time.end = 0.2
sweep.sample.ranges."α" = { uniform = [0, 1] }
"""


class Python:
    """An interpreter, which runs gpuagg in a folder of its own."""

    def __init__(self, program: str, folder: Path) -> None:
        self._program, self.folder = os.path.abspath(program), folder
        folder.mkdir()

    def start(self, *arguments: str, script: str = "import gpuagg.__main__") -> "subprocess.Popen[bytes]":
        command = [self._program, "-c", script, *arguments]
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return subprocess.Popen(command, cwd=self.folder, **pipes)  # type: ignore[call-overload]

    def run(self, *arguments: str, script: str = "import gpuagg.__main__") -> str:
        """What a command prints. It must succeed, without a warning."""
        with self.start(*arguments, script=script) as process:
            try:
                printed = process.communicate(timeout=_LONGEST_SECONDS)[0].decode(errors="replace")
            finally:
                process.kill()
        if process.returncode or "warning:" in printed.replace("warning: the grid is too coarse", ""):
            raise SystemExit(f"gpuagg {' '.join(arguments)} gave {process.returncode} with {self._program}:\n{printed}")
        return printed

    def density(self, store: str) -> np.ndarray:
        return gpuagg.open(self.folder / store)["u"].to_numpy()


def main_job(python: Python) -> np.ndarray:
    python.run("run", "example1", "-o", "main.zarr")
    return python.density("main.zarr")


def many_workers(python: Python) -> np.ndarray:
    """More than eight workers are driven by several processes. In mass coordinates, NumPy has them load SciPy."""
    solver = ["--set=solver={scheme='lagrangian', particles=30}", "--backend=numpy"]
    python.run("run", *_SWEEP, *solver, "--workers=9", "-o", "many.zarr", script=_AS_IF_LONG)
    return python.density("many.zarr")


def kill_and_resume(python: Python) -> np.ndarray:
    arguments = ["run", *_SWEEP, "--backend=numpy", "--workers=1", "--checkpoint=0.01", "-o", "killed.zarr"]
    with python.start(*arguments) as process:
        while process.poll() is None and not list(python.folder.glob("killed.zarr/.checkpoint-*/state.zip")):
            time.sleep(0.01)
        process.kill()
    if "checkpoint" not in (printed := python.run(*arguments)):
        raise SystemExit(f"the second run did not go on from a checkpoint:\n{printed}")
    return python.density("killed.zarr")


def fit(python: Python) -> np.ndarray:
    """The counts are the rounded means for α = 0.5."""
    (python.folder / "fit.toml").write_text(_TO_FIT, encoding="utf-8")
    lines = ["time,from,to,count"]
    for left in np.arange(-0.4, 1.5, 0.1):
        places = [(left + 0.05 - 0.1 - end) / math.sqrt(0.08) for end in (0, 1)]
        lines.append(f"0.2,{left:.1f},{left + 0.1:.1f},{round(15 * (math.erf(places[0]) - math.erf(places[1])))}")
    (python.folder / "counts.csv").write_text("\n".join(lines))
    python.run("fit", "fit.toml", "counts.csv", "--scale=300", "-o", "fit.csv")
    (row,) = csv.DictReader((python.folder / "fit.csv").read_text(encoding="utf-8-sig").splitlines())
    return np.array([float(row[name]) for name in ("best", "low", "high")])


# Each with the largest difference that is allowed. Another round-off leads a fit's search along another path.
_JOBS: dict[Callable[[Python], np.ndarray], float] = {
    main_job: 1e-8,
    many_workers: 1e-6,
    kill_and_resume: 1e-8,
    fit: 0.03,
}


def _all_jobs(python: Python) -> list[tuple[np.ndarray, float]]:
    """Each job's result and its seconds."""
    results = []
    for job in _JOBS:
        began = time.monotonic()
        results.append((job(python), time.monotonic() - began))
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pythons", nargs="+")
    programs = parser.parse_args().pythons
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
        pythons = [Python(program, Path(folder, str(i))) for i, program in enumerate([*programs, sys.executable])]
        *others, native = pool.map(_all_jobs, pythons)
    agree = True
    for program, results in zip(programs, others, strict=True):
        print(f"{program}: job, largest difference, allowed, seconds")
        for (job, allowed), (found, seconds), (expected, _) in zip(_JOBS.items(), results, native, strict=True):
            difference = np.abs(found - expected).max()
            agree &= bool(difference <= allowed)
            print(f"  {job.__name__:16}{difference:10.1e}{allowed:10.0e}{seconds:6.0f}")
    sys.exit(0 if agree else "the results differ")


if __name__ == "__main__":
    main()
