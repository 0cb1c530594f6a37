"""Real processes, signals and file systems."""

import ctypes
import os
import random
import signal
import threading
import time
from functools import partial

import numpy as np
import psutil
import pytest
import xarray as xr

import gpuagg
from gpuagg.store import target
from gpuagg.store.folder import LocalFolder
from tests.support.commands import KILLED, command, kill, needs_linux, started, wait_until
from tests.support.stores import (
    CHANGES,
    ENDLESS,
    SMALL,
    assert_whole,
    done_members_are_right,
    facts,
    run_small,
    small_batches,
    snapshot,
)
from tests.support.studies import study


@pytest.fixture
def store(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log"


def test_twenty_kills_at_random_moments_lose_nothing_and_fake_nothing(tmp_path, log):
    rng, seen, kills, done, store = random.Random(0), [], 0, 0, tmp_path / "first.zarr"
    with started(log, "run", *SMALL, "-o", store, "--workers=2") as process:
        wait_until(store.exists)
        began = time.monotonic()
        process.join()
    length, store = time.monotonic() - began, tmp_path / "0.zarr"

    while kills < 20 or len(set(seen) - {0, 32}) < 3:
        assert kills < 100
        with started(log, "run", *SMALL, "-o", store, "--workers", rng.choice([2, 3])) as process:
            wait_until(lambda: (store / ".gpuagg-run").exists() or not process.is_alive())  # noqa: B023
            process.join(0.7 * length * rng.random() ** 2)
        kills += process.exitcode == KILLED
        assert process.exitcode in (0, KILLED), log.read_text()
        if (store / "zarr.json").exists():
            assert "damage" not in facts(store)
            seen.append(done_members_are_right(store))
            assert seen[-1] >= done
            # The machine's speed may change, so the kills follow the runs' progress.
            length *= 1.2 if seen[-1] == done else 0.7
            done = seen[-1]
        if done == 32:
            assert run_small(store).exit_code == 0
            assert_whole(store)
            done, store = 0, tmp_path / f"{len(seen)}.zarr"
    assert run_small(store).exit_code == 0
    assert_whole(store)
    assert not list(store.rglob(".*"))


def die_at_write(number):
    writing, count = LocalFolder.writing, iter(range(10**6))
    LocalFolder.writing = lambda *args: kill(os.getpid()) if next(count) == number else writing(*args)


@pytest.mark.parametrize("number", [0, 1, 7])
@pytest.mark.parametrize("replacing", [False, True])
def test_a_kill_while_the_store_is_created_does_not_block_the_next_run(store, log, number, replacing):
    if replacing:
        gpuagg.run(study("old * v", sweep={"grid": {"old": [1]}}), store, "numpy")
    with started(log, "run", *SMALL, "-o", store, "--overwrite", first=partial(die_at_write, number)) as process:
        process.join()
    assert process.exitcode == KILLED
    assert run_small(store, *["--overwrite"] * replacing).exit_code == 0
    assert_whole(store)
    assert not (store / "old").exists()


def test_a_store_in_use_is_refused_until_that_run_is_killed(store, log):
    with started(log, "run", *ENDLESS, "-o", store) as process:
        wait_until((store / "status/c.0").exists)
        for options in ([], ["--overwrite"]):
            second = command("run", *ENDLESS, "-o", store, *options)
            assert second.exit_code == 2
            assert f"in use by another run (process {process.pid} on" in second.stderr
        assert facts(store)["done"] == 1
        assert not psutil.Process(process.pid).net_connections()
    assert run_small(store, "--overwrite").exit_code == 0


def fill_the_disk_after(writes):
    """From then on the kernel refuses to grow a file past 10 bytes, except the log, which becomes a pipe."""
    import resource

    writing, count, (out, into), log = LocalFolder.writing, iter(range(10**6)), os.pipe(), os.dup(2)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    os.dup2(into, 2)
    if not os.fork():
        os.close(into)
        os.close(2)
        while text := os.read(out, 4096):
            os.write(log, text)
        os._exit(0)

    def failing(*args):
        if next(count) == writes:
            resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))
        return writing(*args)

    LocalFolder.writing = failing


@needs_linux
@pytest.mark.parametrize(("writes", "code"), [(5, 2), (150, 1)])
def test_a_full_disk_stops_the_run_and_it_goes_on_later(store, log, writes, code):
    with started(log, "run", *SMALL, "-o", store, "--workers=2", first=partial(fill_the_disk_after, writes)) as process:
        process.join()
    wait_until(lambda: "File too large" in log.read_text())
    assert (process.exitcode, store.exists()) == (code, code == 1)
    if code == 1:
        assert 0 < done_members_are_right(store) < 32
        assert not list(store.rglob(".*"))
    assert run_small(store).exit_code == 0
    assert_whole(store)


def obey_permissions():
    """Root ignores them until it gives up its capabilities."""
    header = (ctypes.c_uint32 * 2)(0x20080522, 0)
    assert ctypes.CDLL(None).capset(header, (ctypes.c_uint32 * 6)()) == 0


@needs_linux
@pytest.mark.parametrize(("folder", "code", "named"), [("", 2, "can be written to"), ("u", 1, "Permission denied")])
def test_a_read_only_folder_is_named_and_nothing_is_lost(store, log, folder, code, named):
    run_small(store)
    (store / "status/c.3").unlink()
    before = snapshot(store)
    (store / folder).chmod(0o555)
    with started(log, "run", *SMALL, "-o", store, first=obey_permissions) as process:
        process.join()
    (store / folder).chmod(0o755)
    assert (process.exitcode, snapshot(store)) == (code, before)
    assert named in log.read_text()


def test_a_run_survives_a_killed_worker(client, store, monkeypatch):
    small_batches(monkeypatch)
    victim = next(iter(client.run(os.getpid).values()))

    def kill_one():
        wait_until(lambda: list(store.glob("status/c.*")))
        kill(victim)

    killer = threading.Thread(target=kill_one)
    killer.start()
    result = gpuagg.run(gpuagg.Study("threshold", CHANGES), store, "numpy", client=client)
    killer.join()
    client.wait_for_workers(2, timeout=120)
    assert victim not in client.run(os.getpid).values()
    assert (result["status"] == 1).all()
    assert_whole(store)
    assert not list(store.rglob(".*"))


@needs_linux
@pytest.mark.parametrize("exists", [False, True])
def test_workers_that_cannot_see_the_store_are_refused_before_anything_is_lost(client, tmp_path, monkeypatch, exists):
    # This path leads each process to its own working folder.
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gpuagg.ensemble.execute.PATIENCE_SECONDS", 0.1)
    if exists:
        run_small("out.zarr")
    before = snapshot(tmp_path), list(tmp_path.iterdir())
    with pytest.raises(gpuagg.GpuaggError, match="cannot see this run's store"):
        gpuagg.run(study(), "/proc/self/cwd/out.zarr", "numpy", client=client, overwrite=True)
    assert (snapshot(tmp_path), list(tmp_path.iterdir())) == before


def test_two_runs_that_start_together_do_not_both_create_the_store(store, monkeypatch):
    with target.Target(store, overwrite=False) as late:
        run_small(store)
        with pytest.raises(gpuagg.GpuaggError, match="another run has just created"):
            late.make_ready(None, None, None, None)
    assert_whole(store)


def test_each_kind_of_bad_member_fails_alone(tmp_path, store):
    (tmp_path / "members.csv").write_text("a,c,p\n0.1,0,1\n0.1,0,-1\n0.1,30,1\n-0.1,0,1\n1e9,0,1\n0.2,0,1")
    source = study("c * v - sqrt(p) * (1 - v)^2", "a * u", domain=[-1, 2], sweep={"table": tmp_path / "members.csv"})
    with pytest.warns(gpuagg.GpuaggWarning, match="4 of 6"):
        gpuagg.run(source, store, "numpy", workers=1)
    seen = xr.open_zarr(store)
    reasons = np.array(seen["status"].attrs["flag_meanings"].split())[seen["status"]]
    assert reasons.tolist() == ["done", "bad_flux", "mass_at_edge", "bad_diffusion", "too_many_steps", "done"]
    assert "damage" not in facts(store)
