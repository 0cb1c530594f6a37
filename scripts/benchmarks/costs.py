"""What a whole run costs beside its kernel: workers, start-up, reading, and growth with cells and members."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter
from unittest import mock

import numpy as np

import gpuagg
from benchmarks.cpu import watching_the_kernel
from benchmarks.timing import take_turns, threshold_grid, threshold_sweep
from gpuagg.api.running import Means, RunOptions, solve_study
from gpuagg.api.study import checked
from gpuagg.arrays import State
from gpuagg.ensemble.checkpointing import Checkpointer
from gpuagg.ensemble.spot_check import spot_check


def workers(rounds: int) -> None:
    study, _ = threshold_sweep(128, {})
    gpuagg.run(threshold_sweep(1, {})[0], backend="cpu")
    seconds, _ = take_turns({str(n): partial(gpuagg.run, study, backend="cpu", workers=n) for n in (1, 2)}, rounds)
    ratios = sorted(np.divide(seconds["1"], seconds["2"]))
    print(
        f"\ntwo workers against one, 128 members: {statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
    )


def checking(rounds: int) -> None:
    print("\nwhat the estimate of the error adds to a warm run into a store: study, seconds without, share")
    for name in ("example1", "example4", "threshold"):
        with tempfile.TemporaryDirectory() as folder:
            run = partial(solve_study, checked(name), RunOptions(folder, Means("cpu"), overwrite=True))
            run()
            with mock.patch("gpuagg.api.running.spot_check", _timed(spot_check, checks := list[float]())):
                whole = take_turns({name: run}, rounds)[0][name]
        rest = np.subtract(whole, checks)
        print(f"{name:12}{np.median(rest):8.2f}{np.median(checks / rest):8.1%}")


def _timed(function: Callable[..., object], seconds: list[float]) -> Callable[..., object]:
    def timed(*arguments: object) -> object:
        began = perf_counter()
        result = function(*arguments)
        seconds.append(perf_counter() - began)
        return result

    return timed


def cells() -> None:
    print("\nExample 1: dx, seconds in the kernel, share of the window's updates that is computed")
    gpuagg.run("example1", backend="cpu")
    for dx in (0.004, 0.002, 0.001, 0.0005, 0.00025):
        with watching_the_kernel() as use:
            result = gpuagg.run(gpuagg.Study("example1", {"grid.dx": dx, "grid.domain": [0, 1]}), backend="cpu")
        print(f"{dx:8g}{use.seconds:9.4f}{use.computed * dx / int(result['steps'][0]):6.0%}")


def _process(*arguments: object, cache: str | None = None) -> tuple[float, float]:
    """The seconds and the peak megabytes of a command."""
    environment = os.environ | ({"GPUAGG_CACHE_DIR": cache} if cache else {})
    # A child starts with its parent's peak, so a small process stands between.
    script = (
        "import resource, subprocess, sys; from time import perf_counter; began = perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print([perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3])"
    )
    command = [sys.executable, "-c", script, sys.executable, "-m", "gpuagg", *map(str, arguments)]
    seconds, megabytes = json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)
    return seconds, megabytes


def start_up(rounds: int) -> None:
    times = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            run = partial(_process, "run", "example1", "-o", Path(folder, "out.zarr"), "--overwrite", cache=folder)
            times.append((_process("--help")[0], run()[0], run()[0]))
    print("\n--help {:.2f} s; run example1 {:.1f} s cold and {:.1f} s warm".format(*np.median(times, axis=0)))


def members(counts: list[int]) -> None:
    print("\n100 particles, peak and groups: members, seconds, peak MB, files, MB on disk, seconds for one's history")
    for count in counts:
        with tempfile.TemporaryDirectory() as scratch:
            store = Path(scratch, f"{count}.zarr")
            changes = (
                f"sweep.grid={{uc={{linspace=[6, 14, {count // 100}]}}, a0={{geomspace=[0.02, 0.2, 100]}}}}",
                'solver={scheme="lagrangian", particles=100}',
                "output.variables=peak,groups",
            )
            settings = (f"--set={change}" for change in changes)
            seconds, megabytes = _process("run", "threshold", "-o", store, "--backend=cpu", *settings)
            sizes = [path.stat().st_size for path in store.rglob("*") if path.is_file()]
            click = _seconds_for_a_click(store)
        print(
            f"{count:10,}{seconds:8.1f}{megabytes:7.0f}{len(sizes):8,}{sum(sizes) / 1e6:8.0f}{click:7.2f}", flush=True
        )


def _seconds_for_a_click(store: Path) -> float:
    """The longest of ten, in the viewer's server: from a member's number to the page's new data."""
    from bokeh.document import Document

    from gpuagg.viewer.data import LiveStore
    from gpuagg.viewer.page import Page

    live, document, seconds = LiveStore(store), Document(), []
    Page(live, document)
    for member in np.random.default_rng(0).integers(len(live.status), size=10).tolist():
        began = perf_counter()
        document.get_model_by_name("member").value = member
        seconds.append(perf_counter() - began)
    return max(seconds)


def reading() -> None:
    changes = threshold_grid(1024) | {"solver": {"scheme": "lagrangian", "particles": 100}}
    with tempfile.TemporaryDirectory() as folder:
        u = gpuagg.run(gpuagg.Study("threshold", changes), folder, "cpu")["u"]
        parts = {"the mean": u.mean("member"), "one member": u[500], "the last time": u[:, -1]}
        seconds, _ = take_turns({label: part.compute for label, part in parts.items()}, 3)
    times = ", ".join(f"{label} {statistics.median(own):.2f} s" for label, own in seconds.items())
    print(f"\nreading u of 1,024 members: {times}; the mean has {len(parts['the mean'].data.dask)} tasks")


def checkpoints() -> None:
    """Each is timed itself, since the noise between two runs is larger than their cost."""
    interval, sweep = 1.0, threshold_grid(256) | {"time.end": 0.2}
    cases = {
        "the paper's scheme": sweep | {"grid.dx": 0.0005},
        "800 particles": threshold_grid(512) | {"solver": {"scheme": "lagrangian"}},
        "tolerance 1e-3": sweep | {"solver": {"tolerance": 1e-3}},
    }
    save, seconds = Checkpointer.save_if_due, []

    def timed(checkpointer: Checkpointer, state: Callable[[], State]) -> None:
        began, watched = perf_counter(), mock.Mock(side_effect=state)
        save(checkpointer, watched)
        if watched.called:
            seconds.append(perf_counter() - began)

    print("\ncheckpoints of one batch: their number, the longest in seconds, and its share of 60 seconds")
    for name, changes in cases.items():
        study = gpuagg.Study("threshold", changes)
        seconds.clear()
        with (
            tempfile.TemporaryDirectory() as folder,
            mock.patch.object(Checkpointer, "save_if_due", timed),
            mock.patch("gpuagg.ensemble.plan.batch_size", return_value=len(study)),
        ):
            solve_study(checked(study), RunOptions(folder, Means("cpu", 1), estimates_error=False, checkpoint=interval))
        print(f"{name:19}{len(study):4} members{len(seconds):4}{max(seconds):7.3f}{max(seconds) / 60:7.2%} (target 2%)")
