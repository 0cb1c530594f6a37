"""The command line, in this process or in one that can be killed."""

import multiprocessing
import os
import signal
import sys
import time
from contextlib import contextmanager

import pytest
from typer.testing import CliRunner

from gpuagg.cli import app


def command(*arguments):
    return CliRunner().invoke(app, [str(word) for word in arguments], catch_exceptions=False)


def _main(arguments, log, environment, first):
    os.environ.update(environment)
    os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    pytest.MonkeyPatch().setattr("gpuagg.ensemble.batching.LARGEST_BATCH", 2)
    if first:
        first()
    sys.exit(app(arguments))


@contextmanager
def started(log, *arguments, first=None):
    """A real process, forked from one that has done the imports. Its batches are small, and it logs to `log`."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["gpuagg.cli.running", "dask.threaded", "typer.testing", "pytest"])
    process = context.Process(target=_main, args=([str(word) for word in arguments], log, dict(os.environ), first))
    process.start()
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
