"""Ctrl-C and SIGTERM save the work under way, so that the next run goes on from there."""

import signal
import threading
import time

import pytest

from gpuagg.cli import stopping
from gpuagg.ensemble import executors
from gpuagg.marching.march import SingleMarch
from gpuagg.store.checkpoint import Checkpoint
from tests.support.commands import command, started, wait_until
from tests.support.stores import ENDLESS, contents, facts


@pytest.fixture
def store(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log"


def wait_for_the_first_member(log):
    wait_until(lambda: log.exists() and "on 2 members (1 finished)" in log.read_text())


def assert_saved(process, store, log):
    process.join(120)
    assert process.exitcode == 130
    assert log.read_text().endswith("with 1 checkpoint of the work under way. Run the same command again to resume.\n")
    assert [path.name for path in store.glob(".*")] == [".checkpoint-1"]
    assert facts(store)["done"] == 1


def with_time_to_save():
    stopping._SAVING_SECONDS = 120


def in_worker_processes():
    with_time_to_save()
    executors._MOST_THREADS, executors._THREADS_A_PROCESS = 1, 2


@pytest.mark.parametrize(
    ("number", "first"),
    [(signal.SIGINT, with_time_to_save), (signal.SIGTERM, with_time_to_save), (signal.SIGINT, in_worker_processes)],
)
def test_a_signal_saves_a_checkpoint_and_says_how_to_go_on(store, log, number, first):
    with started(log, "run", *ENDLESS, "-o", store, "--checkpoint=1e6", first=first) as process:
        wait_for_the_first_member(log)
        process.signal(number)
        assert_saved(process, store, log)


def test_so_it_does_on_a_cluster_whose_tasks_then_end(client, store, log):
    arguments = [*(word for word in ENDLESS if "workers" not in word), "--scheduler", client.scheduler.address]
    with started(log, "run", *arguments, "-o", store, "--checkpoint=1e6", first=with_time_to_save) as process:
        wait_for_the_first_member(log)
        process.signal(signal.SIGTERM)
        assert_saved(process, store, log)
    wait_until(lambda: not any(client.run(lambda dask_worker: dask_worker.state.executing_count).values()))


def interrupt_in_the_second_part():
    with_time_to_save()
    observe = SingleMarch.observe

    def interrupting(march, part):
        if part.start:
            signal.raise_signal(signal.SIGINT)
            while True:
                march._report(0)
                time.sleep(0.01)
        return observe(march, part)

    SingleMarch.observe = interrupting


def test_the_next_run_does_only_the_rest_and_gives_the_same_bytes(store, log, tmp_path, monkeypatch):
    run = ["run", "example1", "--backend=numpy", "--set=grid.dx=0.02", "-o"]
    with started(log, *run, store, first=interrupt_in_the_second_part) as process:
        process.join()
    assert process.exitcode == 130
    command(*run, tmp_path / "whole")

    firsts, observe = [], SingleMarch.observe
    monkeypatch.setattr(SingleMarch, "observe", lambda march, part: firsts.append(part.start) or observe(march, part))
    assert "has 0 of 1 member, and 1 checkpoint" in command(*run, store).stderr
    assert firsts[0] > 0
    assert contents(store) == contents(tmp_path / "whole")


def stall_while_saving():
    stopping._SAVING_SECONDS = 1e4
    Checkpoint.save = lambda *_: threading.Event().wait()


def stall_beyond_the_grace():
    stall_while_saving()
    stopping._SAVING_SECONDS = 0.1


@pytest.mark.parametrize("first", [stall_while_saving, stall_beyond_the_grace])
def test_a_second_signal_or_the_end_of_the_grace_leaves_at_once_and_claims_no_checkpoint(store, log, first):
    with started(log, "run", *ENDLESS, "-o", store, "--checkpoint=1e6", first=first) as process:
        wait_for_the_first_member(log)
        process.signal(signal.SIGINT)
        wait_until(lambda: "Press Ctrl-C again" in log.read_text())
        if first is stall_while_saving:
            process.signal(signal.SIGINT)
        process.join(120)
    assert process.exitcode == 130
    assert log.read_text().endswith(f"safe in {store}. Run the same command again to resume.\n")
    assert facts(store)["done"] == 1


def test_without_checkpoints_none_is_saved(store, log):
    with started(log, "run", *ENDLESS, "-o", store, "--checkpoint=inf") as process:
        wait_for_the_first_member(log)
        process.signal(signal.SIGINT)
        process.join(120)
    assert (process.exitcode, list(store.glob(".checkpoint*"))) == (130, [])
