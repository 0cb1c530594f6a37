"""`gpuagg doctor --speed`: whole runs of the bundled `threshold` on the CPU and on one GPU."""

import time
import warnings
from collections.abc import Mapping

from gpuagg.api.running import Means, RunOptions, solve_study
from gpuagg.cli.messages import aligned, count
from gpuagg.ensemble.backend_choice import on_this_cpu, resolve
from gpuagg.ensemble.executors.threads import cores
from gpuagg.errors import GpuaggWarning
from gpuagg.printing import show
from gpuagg.study.checked import CheckedStudy, check_study

_CHANGES: Mapping[str, object] = {"output.variables": ["peak", "groups"]}
_SCHEMES: Mapping[str, Mapping[str, object]] = {
    "the paper's scheme": {},
    "800 particles": {"solver": {"scheme": "lagrangian", "particles": 800}},
    "a tolerance of 1e-2": {"solver.tolerance": 1e-2},
    "finite volumes": {"solver.scheme": "finite_volume", "grid.dx": 0.004},
}

# A run is made again with more members until it takes about so long.
_SECONDS_EACH = 3.0
_STRENGTHS, _MOST_THRESHOLDS = 16, 4096


def compare_speeds() -> None:
    for label, scheme in _SCHEMES.items():
        cpu = _members_a_second(scheme, on_this_cpu("auto"))
        text = f"{label}: {cpu:,.1f} members a second on {count(cores(), 'core')}"
        if resolve("auto", _study(scheme, 1).problem).backend == "cupy":
            gpu = _members_a_second(scheme, "cupy")
            text += f", {gpu:,.1f} on the GPU: {gpu / cpu:,.1f} times as many"
        show(aligned([("speed", text)]))


def _study(scheme: Mapping[str, object], thresholds: int) -> CheckedStudy:
    sweep = {"uc": {"linspace": [6, 14, thresholds]}, "a0": {"geomspace": [0.02, 0.2, _STRENGTHS]}}
    return check_study("threshold", {**scheme, "sweep.grid": sweep, **_CHANGES})


def _members_a_second(scheme: Mapping[str, object], backend: str) -> float:
    """The pace of the last of several runs, which grow until one takes long enough. The first one compiles."""
    thresholds = 1
    _seconds(_study(scheme, thresholds), backend)
    while True:
        seconds = _seconds(_study(scheme, thresholds), backend)
        if seconds >= _SECONDS_EACH / 2 or thresholds >= _MOST_THRESHOLDS:
            return _STRENGTHS * thresholds / seconds
        thresholds = min(round(thresholds * min(_SECONDS_EACH / seconds, 16)), _MOST_THRESHOLDS)


def _seconds(study: CheckedStudy, backend: str) -> float:
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GpuaggWarning)
        means = Means(backend, workers=1 if backend == "cupy" else None)
        solve_study(study, RunOptions(means=means, progress=False, estimates_error=False))
    return time.perf_counter() - began
