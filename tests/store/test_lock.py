import errno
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


@pytest.mark.parametrize("code", [errno.EINVAL, 524, 45, errno.ENOLCK, errno.EIO])
def test_any_other_error_of_flock_leads_to_a_lease(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(lock, "_lock", flock)
    held = Lock(LocalFolder(tmp_path), "it")
    assert held.claim.holds()
    held.release()
    assert not list(tmp_path.iterdir())


def test_a_lock_that_reaches_only_one_machine_does_not_let_a_second_run_in(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_RENEW_SECONDS", 0.3)
    monkeypatch.setattr(lock, "_RENEWALS_MISSED", 200)
    monkeypatch.setattr(Lock, "_lock_file", lambda *_: True)
    monkeypatch.setattr(lock.socket, "gethostname", lambda: threading.current_thread().name)
    first = []
    elsewhere = threading.Thread(target=lambda: first.append(Lock(LocalFolder(tmp_path), "it")))
    elsewhere.start()
    elsewhere.join()
    with pytest.raises(GpuaggError, match="in use by another run"):
        Lock(LocalFolder(tmp_path), "it")
    first[0].release()
