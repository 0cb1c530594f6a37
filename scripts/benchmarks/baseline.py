"""Run a measurement on an earlier commit, in a process of its own. It needs a git checkout."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

COMMIT = "33cc471"
_ROOT = Path(__file__).parents[2]

# It takes a study's changes, and prints the CPU seconds of a warm run into a store: all, and those in the kernels.
_SCRIPT = """
import json, sys, tempfile, time, warnings
import gpuagg

in_kernels = []

def timed(advance):
    def run(*arguments, **more):
        began = time.thread_time()
        result = advance(*arguments, **more)
        in_kernels.append(time.thread_time() - began)
        return result
    return run

if sys.argv[2] == "timed":
    from gpuagg.backends.numba import NumbaBackend, particles

    for stepper in (NumbaBackend, particles.VectorParticles):
        stepper.advance = timed(stepper.advance)
warnings.simplefilter("ignore")
changes = json.loads(sys.argv[1])
for more in ({"sweep.grid": {"uc": [6] * 8, "a0": [0.1]}}, {}):
    with tempfile.TemporaryDirectory() as folder:
        in_kernels.clear()
        began = time.process_time()
        gpuagg.run(gpuagg.Study("threshold", changes | more), folder, "numba", workers=1)
        seconds = time.process_time() - began
print(json.dumps([seconds, sum(in_kernels)]))
"""


@contextmanager
def checked_out(commit: str = COMMIT) -> Iterator[Path]:
    archive = subprocess.run(["git", "archive", commit], cwd=_ROOT, check=True, capture_output=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def cpu_seconds(folder: Path, changes: Mapping[str, object], with_kernels: bool = True) -> tuple[float, float]:
    """Of `threshold` with these changes: all, and those in the kernels, which only `COMMIT` can tell."""
    command, environment = (
        [sys.executable, "-c", _SCRIPT, json.dumps(changes), "timed" if with_kernels else "plain"],
        os.environ | {"PYTHONPATH": str(folder)},
    )
    seconds, in_kernels = json.loads(subprocess.check_output(command, cwd=folder, env=environment))
    return seconds, in_kernels
