"""The CPU time of a whole run into a store, against an earlier commit, and how much of it holds the GIL."""

import os
import shutil
import signal
import statistics
import subprocess
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import gpuagg
from benchmarks import baseline
from benchmarks.timing import FEW, threshold_grid
from gpuagg.backends.cpu.particles import CpuParticles
from gpuagg.backends.host_observer import HostObserver
from gpuagg.store.writer import BatchWriter

MEMBERS = 4096
_SAMPLES_A_SECOND = 200
_PARTS = {
    "time loop": (CpuParticles, "advance"),
    "observing": (HostObserver, "observe"),
    "writing": (BatchWriter, "add_times"),
}


def run(changes: Mapping[str, object], backend: str = "cpu", workers: int = 1) -> float:
    """Its CPU seconds."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", gpuagg.GpuaggWarning)
        began = time.process_time()
        gpuagg.run(gpuagg.Study("threshold", changes), folder, backend, workers, progress=False)
        return time.process_time() - began


@contextmanager
def timing(methods: Mapping[str, tuple[type, str]]) -> Iterator[dict[str, float]]:
    """The CPU seconds that threads spend in each."""
    seconds = dict.fromkeys(methods, 0.0)

    def timed(label: str, method: Callable[..., object]) -> Callable[..., object]:
        def call(*arguments: object, **more: object) -> object:
            began = time.thread_time()
            result = method(*arguments, **more)
            seconds[label] += time.thread_time() - began
            return result

        return call

    with ExitStack() as stack:
        for label, (owner, name) in methods.items():
            stack.enter_context(patch.object(owner, name, timed(label, getattr(owner, name))))
        yield seconds


def seconds_with_the_gil(work: Callable[[], object], leaving_out: str = "\0") -> float | None:
    """Sampled by py-spy, without the stacks that have this text. None if that cannot be done here."""
    if not shutil.which("py-spy"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "stacks")
        options = ["--gil", "--nonblocking", f"--rate={_SAMPLES_A_SECOND}", "--format=raw", f"--output={path}"]
        spy = subprocess.Popen(["py-spy", "record", f"--pid={os.getpid()}", *options], stdout=subprocess.DEVNULL)
        time.sleep(0.5)
        work()
        spy.send_signal(signal.SIGINT)
        spy.wait()
        if not path.exists():
            return None
        stacks = [line for line in path.read_text().splitlines() if leaving_out not in line]
    return sum(int(line.rpartition(" ")[2]) for line in stacks) / _SAMPLES_A_SECOND


def compare(rounds: int) -> None:
    changes = threshold_grid(MEMBERS) | {"solver": {"scheme": "lagrangian", "particles": 100}}
    cases = {"everything": (changes, 4), "peak and groups": (changes | FEW, 6)}
    run(changes | threshold_grid(64))
    theirs: list[float] = []
    ours: dict[str, list[float]] = {name: [] for name in cases}
    parts: dict[str, Counter[str]] = {name: Counter() for name in cases}
    with baseline.checked_out() as folder:
        for _ in range(rounds):
            theirs.append(baseline.cpu_seconds(folder, changes)[0])
            for name, (case, _) in cases.items():
                with timing(_PARTS) as seconds:
                    ours[name].append(run(case))
                parts[name].update(seconds)

    print(f"\n{MEMBERS:,} members with 100 particles into a store, median of {rounds}, in CPU milliseconds a member")
    print(f"{baseline.COMMIT:17}{1e3 * statistics.median(theirs) / MEMBERS:6.2f}")
    for name, (case, target) in cases.items():
        median, lead = statistics.median(ours[name]), statistics.median(map(float.__truediv__, theirs, ours[name]))
        shares = ", ".join(f"{label} {parts[name][label] / sum(ours[name]):.0%}" for label in _PARTS)
        held = seconds_with_the_gil(partial(run, case))
        gil = "needs py-spy" if held is None else f"{held / median:.1%}"
        print(f"{name:17}{1e3 * median / MEMBERS:6.2f}{lead:6.1f} times less (target {target}); {shares}; GIL {gil}")
