import os
import platform
import subprocess
import sys
import threading
import tracemalloc
from collections import Counter

import numpy as np
import pytest
import xarray as xr

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning
from gpuagg.api.study import checked
from gpuagg.ensemble.backend_choice import resolve
from gpuagg.ensemble.execute import execute
from gpuagg.ensemble.executors.cluster import Cluster
from gpuagg.ensemble.executors.threads import Threads
from gpuagg.ensemble.plan import make_plan
from gpuagg.schemes import checks
from gpuagg.store.folder import LocalFolder
from gpuagg.store.writer import BatchWriter
from tests.support.stores import small_batches
from tests.support.studies import study, thresholds


def varied(w=(1, 3, 7), m=(1.5, 2), r=(0.2, 0.33)):
    """Members that differ in extrema, steps, mass and support; NumPy has a short cut for the exponent 2."""
    return study(
        "v * (C0 - v) + 0.3 * sin(w * v)",
        "0.01 * u^m",
        initial={"density": "9 * exp(-x) * (1 - (x / r)^2)^m", "support": ["-r", "r"]},
        domain=[-1, 1],
        dx=0.02,
        end=0.04,
        sweep={"grid": {"w": w, "m": m, "r": r}},
    )


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
def test_a_members_bits_do_not_depend_on_its_batch_or_the_workers(backend):
    together = gpuagg.run(varied(), backend=backend, workers=1)
    xr.testing.assert_identical(gpuagg.run(varied(), backend=backend, workers=3), together)
    alone = gpuagg.run(varied([3], [2], [0.33]), backend=backend)
    for name in ("u", "dt", "steps"):
        assert (alone[name].to_numpy()[0] == together[name].to_numpy()[7]).all()


def test_a_cluster_gives_the_same_bits_in_memory_and_in_a_store(client, tmp_path, monkeypatch):
    local = gpuagg.run(varied())
    xr.testing.assert_identical(gpuagg.run(varied(), client=client), local)

    # The workers write, to the right place although the path is relative to this process.
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(BatchWriter, "add_times", lambda *_: pytest.fail("the client wrote results"))
    xr.testing.assert_identical(gpuagg.run(varied(), "out.zarr", client=client), local)


def test_every_file_is_written_once(tmp_path, monkeypatch):
    small_batches(monkeypatch)
    writes, writing = Counter(), LocalFolder.writing

    def counting(self, key):
        if not key.startswith("."):  # the lease is renewed every few seconds
            writes[self.path / key] += 1
        return writing(self, key)

    monkeypatch.setattr(LocalFolder, "writing", counting)
    result = gpuagg.run(thresholds(uc=np.linspace(6, 14, 25), a0=[0.1], save=51), tmp_path / "out.zarr", workers=2)
    assert sum(path.parent.name == "u" for path in writes) > 10
    assert set(writes.values()) == {1}
    assert result["u"].notnull().all()


def test_memory_is_bounded_by_the_batch(tmp_path, monkeypatch):
    monkeypatch.setattr("gpuagg.ensemble.batching.LARGEST_BATCH", 16)
    gpuagg.run(thresholds(), tmp_path / "warm.zarr")

    def traced(members):
        source = thresholds(uc=np.linspace(6, 14, members), a0=[0.1], save=21, domain=[-20, 20], end=0.002)
        tracemalloc.start()
        try:
            gpuagg.run(source, tmp_path / f"{members}.zarr", workers=1, overwrite=True)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    def peak(members):
        # pathlib interns each file's name, and once in some 200,000 names Python makes a new table of 8 MB for them.
        return min(traced(members), traced(members))

    assert peak(128) < 1.3 * peak(32)


@pytest.mark.parametrize("workers", [1, 4])
def test_bad_members_fail_alone_with_their_reasons(tmp_path, workers):
    rows = ["0.1,5,9", "-0.1,5,9", "0.1,-5,9", "0.1,5,0.3", "1e9,5,9", "0.2,6,9"]
    (tmp_path / "members.csv").write_text("\n".join(["a,h,p", *rows]))
    initial, sweep = {"blocks": [[0, 0.2, "h"]]}, {"table": tmp_path / "members.csv"}
    with pytest.warns(GpuaggWarning, match="4 of 6 members failed") as warned:
        result = gpuagg.run(
            study("1 / (p - v)", "a * u", initial=initial, sweep=sweep), tmp_path / "o", "numpy", workers
        )
    assert result["status"].to_numpy().tolist() == [1, 5, 6, 4, 8, 1]
    assert result["u"].notnull().any(("time", "x")).to_numpy().tolist() == [True, False, False, False, False, True]
    assert "member 1 (a = -0.1, h = 5, p = 9): the diffusion A is decreasing" in str(warned[0].message)
    alone = study("1 / (9 - v)", "0.2 * u", initial={"blocks": [[0, 0.2, 6]]})
    alone["grid"] = result.attrs["study"]["grid"]
    assert (gpuagg.run(alone, backend="numpy")["u"][0].to_numpy() == result["u"][5].to_numpy()).all()


@pytest.mark.filterwarnings("ignore::gpuagg.GpuaggWarning")
def test_progress_adds_up_to_the_plan_although_members_fail():
    executor, heard = Threads(resolve("numpy"), 2), []
    source = study("c * v - (1 - v)^2", domain=[0, 1], sweep={"grid": {"c": [0, 9, 0.1]}})
    plan = make_plan(checked(source), executor)
    assert execute(plan, executor, None, lambda *news: heard.append(news)).failed.total == 1
    assert np.sum(heard, axis=0).tolist() == [plan.steps.sum(), 3]
    assert np.min(heard) >= 0


def test_a_failing_task_stops_the_others(tmp_path, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(BatchWriter, "add_times", full)
    # The second member would take many minutes.
    with pytest.raises(OSError, match="No space"):
        gpuagg.run(thresholds(uc=[10], a0=[0.1, 1e4]), tmp_path / "out.zarr", "numpy", workers=2)
    assert gpuagg.open(tmp_path / "out.zarr")["status"].to_numpy().tolist() == [0, 0]
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("gpuagg")]


def test_a_result_too_large_for_memory_asks_for_a_store():
    with pytest.raises(GpuaggError, match="Give a store"):
        gpuagg.run(thresholds(domain=[-40_000, 40_000], save=20_000), backend="numpy")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"backend": "nupmy"}, "Did you mean 'numpy'"),
        ({"backend": "cupy"}, "cupy backend"),
        ({"workers": 0}, "workers must be"),
        ({"client": "a name"}, "must be a dask.distributed.Client"),
        ({"out": "memory://out.zarr"}, "path on a file system"),
    ],
)
def test_bad_arguments_are_refused(arguments, named):
    with pytest.raises(GpuaggError, match=named):
        gpuagg.run(study(), **arguments)


def test_many_cores_are_used_by_several_processes(monkeypatch, tmp_path):
    expected = gpuagg.run(thresholds())
    monkeypatch.setattr("gpuagg.ensemble.executors._MOST_THREADS", 2)
    monkeypatch.setattr("gpuagg.ensemble.executors._THREADS_A_PROCESS", 2)
    monkeypatch.setattr("gpuagg.ensemble.batching._START_SECONDS", 0.0)
    run, threads = Cluster.run, set()

    def watched(self, *arguments):
        threads.add(tuple(sorted(self._client.nthreads().values())))
        run(self, *arguments)

    monkeypatch.setattr(Cluster, "run", watched)
    assert gpuagg.run(thresholds(), tmp_path, workers=3).compute().identical(expected)
    assert threads == {(1, 2)}


def test_a_member_is_checked_once_and_a_shared_flux_once_for_all_batches(monkeypatch, without_spot_check):
    monkeypatch.setattr("gpuagg.ensemble.batching.LARGEST_BATCH", 2)
    steepest, examined = checks.steepest_slope, Counter()

    def counting(curves, top):
        examined[curves.function.variable] += len(top)
        return steepest(curves, top)

    monkeypatch.setattr(checks, "steepest_slope", counting)
    gpuagg.run(thresholds() | {"model": {"flux": "1.2345 * v * (C0 - v)", "diffusion": "a0 * 1.2345 * max(u - uc, 0)"}})
    assert examined == {"v": 1, "u": 6}


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_a_task_undoes_the_nannys_setting_that_faults_every_temporary_in():
    script = """
import resource, numpy as np
from gpuagg.ensemble.executors.remote import _keep_freed_memory
for _ in range(2):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(2**17).sum()
    print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
    _keep_freed_memory()
"""
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    before, after = map(int, subprocess.check_output([sys.executable, "-c", script], env=environment).split())
    assert after < before / 10
