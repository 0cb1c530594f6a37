import json
import threading
import time

import pytest

from gpuagg import GpuaggError
from gpuagg.store import lock
from gpuagg.store.folder import LocalFolder
from gpuagg.store.lock import HOLDER, Lock


@pytest.fixture
def leased(tmp_path, monkeypatch):
    monkeypatch.setattr(Lock, "_lock_file", lambda *_: False)
    monkeypatch.setattr(lock, "_RENEW_SECONDS", 0.3)
    return LocalFolder(tmp_path)


def test_of_many_that_try_at_once_one_at_a_time_has_the_lock(tmp_path):
    inside, seen = [], []

    def try_often():
        for _ in range(40):
            try:
                held = Lock(LocalFolder(tmp_path), "it")
            except GpuaggError:
                continue
            inside.append(held)
            time.sleep(0.001)
            seen.append(len(inside))
            inside.remove(held)
            held.release()

    threads = [threading.Thread(target=try_often) for _ in range(6)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert set(seen) == {1}


def test_a_lease_that_is_renewed_keeps_others_out(leased):
    first = Lock(leased, "it")
    with pytest.raises(GpuaggError, match="in use by another run"):
        Lock(leased, "it")
    assert first.claim.holds()
    first.release()
    assert not leased.names()


def test_the_lease_of_a_dead_machine_is_taken_over_and_its_tasks_are_stopped(leased):
    (leased.path / HOLDER).write_text(json.dumps({"token": "old", "host": "another", "process": 1}))
    old = lock.Claim(leased, "old")
    old.require()
    new = Lock(leased, "it")
    with pytest.raises(OSError, match="taken over"):
        old.require()
    new.release()
