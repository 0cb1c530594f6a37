"""Workers that come and go, as those of a batch system with a time limit do."""

import asyncio
import threading
import warnings
from concurrent.futures import CancelledError
from contextlib import ExitStack

import pytest
import xarray as xr
from distributed import Client, LocalCluster, Worker, get_worker

import gpuagg
from gpuagg.ensemble.solve import _Work
from gpuagg.store.checkpoint import Checkpoint
from tests.support.commands import wait_until
from tests.support.interrupting import in_small_pieces
from tests.support.stores import small_batches
from tests.support.studies import thresholds

pytestmark = pytest.mark.usefixtures("without_spot_check")

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
SWEEP = thresholds(uc=[6, 10], dx=0.02, end=0.1, save=2)


class Jobs:
    """A cluster with one worker at a time, in this process."""

    def __init__(self, stack):
        options = {"processes": False, "protocol": "tcp", "silence_logs": 50}
        self._cluster = stack.enter_context(LocalCluster(n_workers=0, **options, **LOOPBACK))
        self.client = stack.enter_context(Client(self._cluster, set_as_default=False))
        self._workers, self.deaths, self._ended = [], 0, threading.Event()
        stack.callback(self._close)
        self.start()

    def start(self):
        async def start():
            self._workers.append(await Worker(self._cluster.scheduler_address, nthreads=1, **LOOPBACK))

        self._cluster.sync(start)

    def expire(self, replace=True):
        """From within a task, which never goes on. The scheduler takes the worker for dead."""
        self.deaths += 1
        address = get_worker().address
        self._cluster.sync(self._cluster.scheduler.remove_worker, address, stimulus_id="time limit", close=False)
        if replace:
            self.start()
        self._ended.wait()
        raise CancelledError

    def _close(self):
        async def close():
            await asyncio.gather(*(worker.close(timeout=1, executor_wait=False) for worker in self._workers))

        self._ended.set()
        self._cluster.sync(close)


@pytest.fixture
def jobs(monkeypatch):
    small_batches(monkeypatch)
    in_small_pieces(monkeypatch, 9)
    monkeypatch.setattr("gpuagg.ensemble.executors.cluster._SAVING_SECONDS", 0)
    with ExitStack() as stack:
        yield Jobs(stack)


def test_batches_outlive_many_workers_while_their_checkpoints_advance(jobs, tmp_path, monkeypatch):
    save = Checkpoint.save

    def save_and_expire(*arguments):
        save(*arguments)
        if jobs.deaths < 10 and getattr(get_worker(), "has_saved", False):
            jobs.expire()
        get_worker().has_saved = True

    monkeypatch.setattr(Checkpoint, "save", save_and_expire)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* no workers")
        result = gpuagg.run(SWEEP, tmp_path, "numpy", client=jobs.client, checkpoint=1e-9)
    assert jobs.deaths == 10
    xr.testing.assert_equal(result, gpuagg.run(SWEEP, backend="numpy"))


def test_deaths_without_progress_stop_the_run(jobs, tmp_path, monkeypatch):
    monkeypatch.setattr(_Work, "finish", lambda _: jobs.expire())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* no workers")
        with pytest.raises(OSError, match=r"died without finishing a batch or saving.*memory.*time limit"):
            gpuagg.run(SWEEP, tmp_path, "numpy", client=jobs.client)
    assert jobs.deaths >= 4


def test_a_run_says_that_it_waits_for_workers_and_goes_on_with_the_next(jobs, tmp_path, monkeypatch):
    finish = _Work.finish
    monkeypatch.setattr(_Work, "finish", lambda work: finish(work) if jobs.deaths else jobs.expire(replace=False))

    def start_when_told():
        wait_until(lambda: any("no workers left" in str(warning.message) for warning in said))
        jobs.start()

    with pytest.warns(gpuagg.GpuaggWarning, match="no workers left; the run waits for new ones") as said:  # noqa: PT031
        threading.Thread(target=start_when_told, daemon=True).start()
        result = gpuagg.run(SWEEP, tmp_path, "numpy", client=jobs.client)
    assert (result["status"] == 1).all()
