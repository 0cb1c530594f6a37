"""Files that another program holds, stale NFS handles, and macOS's drive cache."""

import errno
import itertools
import os
import shutil
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest

from gpuagg.store import retrying
from gpuagg.store.folder import LocalFolder, write
from tests.support.commands import command
from tests.support.stores import assert_whole, facts, run_small


def on_windows(code):
    error = PermissionError(errno.EACCES, "held by another process")
    error.winerror = code
    return error


def failing(patch, owner, name, error, when):
    """The calls whose first argument satisfies `when` raise the error. Returns those arguments."""
    function, failed = getattr(owner, name), []

    def call(path, *arguments, **options):
        if when(path):
            failed.append(path)
            raise error()
        return function(path, *arguments, **options)

    patch.setattr(owner, name, call)
    return failed


@pytest.mark.parametrize(
    "error", [lambda: on_windows(5), lambda: on_windows(32), lambda: OSError(errno.ESTALE, "Stale file handle")]
)
def test_failures_that_pass_stop_no_run_and_no_overwrite(tmp_path, monkeypatch, error):
    store, calls = tmp_path / "out.zarr", itertools.count()
    run_small(store, "--set=time.end=0.01")
    monkeypatch.setattr(retrying, "_FIRST_PAUSE", 0)
    with monkeypatch.context() as patch:
        operations = (os, "replace"), (os, "listdir"), (Path, "open"), (Path, "unlink"), (shutil, "rmtree")

        def now_and_then(path):
            return "out.zarr" in str(path) and next(calls) % 3 < 2

        failures = [failing(patch, owner, name, error, now_and_then) for owner, name in operations]
        assert run_small(store, "--overwrite").exit_code == 0
    assert all(failures)
    assert_whole(store)


def test_a_file_that_stays_held_is_named_after_a_bounded_time_and_the_old_store_is_whole(tmp_path, monkeypatch):
    store = tmp_path / "out.zarr"
    run_small(store)
    monkeypatch.setattr(retrying, "_PATIENCE_SECONDS", 0.05)
    with monkeypatch.context() as patch:
        failing(patch, Path, "unlink", lambda: on_windows(32), lambda path: path == store / "zarr.json")
        ran = run_small(store, "--overwrite")
    assert (ran.exit_code, "a virus scanner" in ran.stderr, facts(store)["done"]) == (2, True, 32)
    assert run_small(store).exit_code == 0
    assert_whole(store)


def test_a_lasting_error_is_not_tried_again(tmp_path, monkeypatch):
    failed = failing(monkeypatch, os, "replace", lambda: OSError(errno.ENOSPC, "full"), bool)
    with pytest.raises(OSError, match="full"):
        write(LocalFolder(tmp_path), "file", b"")
    assert (len(failed), list(tmp_path.iterdir())) == (1, [])


def test_files_that_are_really_held_open_for_a_while_are_replaced_afterwards(tmp_path):
    store, table = tmp_path / "out.zarr", tmp_path / "table.csv"
    run_small(store, "--set=time.end=0.01")
    table.write_text("old")
    held = [path.open("rb") for path in (store / "zarr.json", store / "u/c.3.0.0", table)]
    release = threading.Timer(2, lambda: [file.close() for file in held])
    release.start()
    assert run_small(store, "--overwrite").exit_code == command("export", store, "-o", table).exit_code == 0
    release.join()
    assert_whole(store)
    assert table.read_text().startswith("member,")


@pytest.mark.parametrize("is_supported", [True, False])
def test_on_macos_a_file_leaves_the_drives_cache_before_it_takes_its_place(tmp_path, monkeypatch, is_supported):
    calls = []

    def control(_, command):
        calls.append(command)
        if not is_supported:
            raise OSError(errno.ENOTSUP, "not on this file system")

    monkeypatch.setitem(sys.modules, "fcntl", SimpleNamespace(fcntl=control, F_FULLFSYNC="full"))
    monkeypatch.setattr(os, "fsync", lambda _: calls.append("fsync"))
    monkeypatch.setattr(os, "replace", lambda *_: calls.append("replace"))
    write(LocalFolder(tmp_path), "file", b"data")
    assert calls[: calls.index("replace")] == (["full"] if is_supported else ["full", "fsync"])
