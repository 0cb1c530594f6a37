"""The command line, in this process or in one that can be killed."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from contextlib import contextmanager, suppress
from functools import partial

import pytest
from typer.testing import CliRunner

from gpuagg.cli import app

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")

# The exit code that multiprocessing gives for a process that was killed.
KILLED = -signal.SIGTERM if sys.platform == "win32" else -signal.SIGKILL


def kill(process_id):
    """At once, without any clean-up. On Windows any number does that, and multiprocessing knows this one as a kill."""
    os.kill(process_id, 0x10000 if sys.platform == "win32" else signal.SIGKILL)


def command(*arguments):
    return CliRunner().invoke(app, [str(word) for word in arguments], catch_exceptions=False)


def _raise_signals(pipe):
    with suppress(EOFError, OSError):
        while True:
            signal.raise_signal(pipe.recv())


def _main(arguments, log, environment, first, signals):
    os.environ.update(environment)
    os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
    sys.stderr = open(2, "w", closefd=False)  # noqa: SIM115
    threading.Thread(target=_raise_signals, args=[signals], daemon=True).start()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    pytest.MonkeyPatch().setattr("gpuagg.ensemble.batching.LARGEST_BATCH", 2)
    if first:
        first()
    sys.exit(app(arguments))


@contextmanager
def started(log, *arguments, first=None):
    """A real process, forked from one that has done the imports. Its batches are small, and it logs to `log`."""
    context = multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")
    if sys.platform != "win32":
        context.set_forkserver_preload(["gpuagg.cli.running", "dask.threaded", "typer.testing", "pytest"])
    received, sent = context.Pipe(duplex=False)
    words = [str(word) for word in arguments]
    process = context.Process(target=_main, args=(words, log, dict(os.environ), first, received))
    process.start()
    # Windows cannot send a signal to one process, so there it raises its own.
    process.signal = sent.send if sys.platform == "win32" else partial(os.kill, process.pid)
    try:
        yield process
    finally:
        process.kill()
        process.join()


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
