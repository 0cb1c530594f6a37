"""Clusters on loopback that grow during a run, and whose processes differ from ours."""

import itertools
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
from distributed import Client, LocalCluster

import gpuagg
from gpuagg.ensemble.backend_choice import Choice
from gpuagg.ensemble.executors.cluster import Cluster
from gpuagg.ensemble.plan import make_plan
from gpuagg.ensemble.solve import Solve
from gpuagg.study.checked import check_study
from tests.support.commands import command
from tests.support.stores import facts
from tests.support.studies import thresholds

pytestmark = pytest.mark.usefixtures("without_spot_check")

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
SWEEP = thresholds(uc=np.linspace(6, 14, 8), dx=0.02, end=0.01, save=2)

WITHOUT_GPUAGG = "import sys; sys.modules['gpuagg'] = None"


@contextmanager
def dask_process(prelude, program, *arguments):
    script = f"{prelude}; from distributed.cli.dask_{program} import main; main()"
    options = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard", *map(str, arguments)]
    with subprocess.Popen([sys.executable, "-c", script, *options], stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


@pytest.fixture
def run_with_a_late_worker(monkeypatch):
    """The first worker is a thread. It holds its first batch until the other has stolen one, and ended it."""

    def run(prelude, store):
        call, calls, released = Solve.__call__, itertools.count(), threading.Event()

        def holding(*arguments):
            if not next(calls):
                stack.enter_context(dask_process(prelude, "worker", address, "--no-nanny", "--nthreads=1"))
                released.wait(120)
            return call(*arguments)

        def outcome(*arguments, outcome=Cluster._outcome):
            if next(calls):
                released.set()
            return outcome(*arguments)

        with ExitStack() as stack:
            options = {"processes": False, "protocol": "tcp", "silence_logs": 50}
            cluster = stack.enter_context(LocalCluster(n_workers=1, threads_per_worker=1, **options, **LOOPBACK))
            client, address = stack.enter_context(Client(cluster, set_as_default=False)), cluster.scheduler_address
            monkeypatch.setattr(Solve, "__call__", holding)
            monkeypatch.setattr(Cluster, "run", _watching(Cluster.run, monkeypatch, outcome))
            stack.callback(released.set)
            return gpuagg.run(SWEEP, store, client=client)

    return run


def _watching(run, monkeypatch, outcome):
    def watched(self, task, *arguments):
        if isinstance(task, Solve):
            monkeypatch.setattr(Cluster, "_outcome", outcome)
        return run(self, task, *arguments)

    return watched


def test_a_late_worker_gets_work_and_its_backend_is_recorded(run_with_a_late_worker, tmp_path):
    with pytest.warns(gpuagg.GpuaggWarning, match="joined the run uses the numpy backend"):
        result = run_with_a_late_worker("import sys; sys.modules['llvmlite.binding'] = None", tmp_path)
    assert (result.attrs["backend"], facts(tmp_path)["done"]) == ("cpu, numpy", 16)


@pytest.mark.parametrize(
    ("prelude", "cause"),
    [("import gpuagg; gpuagg.__version__ = '9.9'", "is at version 9.9"), (WITHOUT_GPUAGG, "cannot be imported")],
)
def test_a_late_worker_with_another_version_or_none_stops_the_run(run_with_a_late_worker, tmp_path, prelude, cause):
    with pytest.raises(gpuagg.GpuaggError, match=f"on the worker .*, gpuagg {cause}"):
        run_with_a_late_worker(prelude, tmp_path)
    assert (facts(tmp_path)["pending"] > 0, "damage" in facts(tmp_path)) == (True, False)


def test_a_scheduler_without_gpuagg_is_named_in_one_line(tmp_path):
    file = tmp_path / "scheduler.json"
    with (
        dask_process(WITHOUT_GPUAGG, "scheduler", "--port=0", f"--scheduler-file={file}"),
        Client(scheduler_file=file, set_as_default=False, timeout=120) as client,
    ):
        ran = command("run", "example1", "-o", tmp_path / "out.zarr", "--scheduler", client.scheduler.address)
    (line,) = ran.stderr.splitlines()
    assert (ran.exit_code, "on the Dask scheduler, gpuagg cannot be imported" in line) == (2, True)


def test_a_cluster_with_one_gpu_so_far_gets_batches_for_many(client, monkeypatch):
    study = check_study(thresholds(uc=np.linspace(6, 14, 128)))
    cluster = Cluster(client, "numpy", study.problem)
    cluster.choices = [Choice("cupy", "as if")]
    monkeypatch.setattr(Cluster, "workers", 1)
    monkeypatch.setattr(Cluster, "_take_note", lambda *_: None)
    assert len(make_plan(study, cluster).batches) >= 16
