import json
import os
import re
import select
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from typer.main import get_command

import gpuagg
from gpuagg.cli import app
from tests.support.commands import command

COARSE = ["--set", "grid.dx=0.01", "--set", "time.end=0.1"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_run_info_and_plot(tmp_path):
    ran = command("run", "threshold", "-o", "out.zarr", "--workers", "2", *COARSE)
    assert (ran.exit_code, ran.stdout) == (0, "")
    assert "256 done, 0 failed" in ran.stderr

    facts = json.loads(command("info", "out.zarr", "--json").stdout)
    assert [facts[key] for key in ("members", "done", "failed", "pending", "times")] == [256, 256, 0, 0, 51]
    assert (facts["swept"]["uc"], facts["study"]["grid"]["dx"]) == ({"min": 6, "max": 14}, 0.01)
    assert "256: 256 done, 0 failed, 0 pending" in command("info", "out.zarr").stdout

    for name, start in (("a.png", b"\x89PNG"), ("a.pdf", b"%PDF"), ("a.svg", b"<?xml")):
        assert command("plot", "out.zarr", "-o", name, "--kind", "spacetime", "--member", "255").exit_code == 0
        assert (tmp_path / name).read_bytes().startswith(start)
    for wrong in (["--member", "256"], ["--member", "-1"], ["--kind", "pie"], ["-o", "b.txt"]):
        assert command("plot", "out.zarr", "-o", "b.png", *wrong).exit_code == 2
    assert not list(tmp_path.glob("b.*"))


def test_a_dry_run_forecasts_the_real_one_and_writes_nothing(tmp_path):
    forecast = command("run", "example1", "-o", "out.zarr", "--dry-run", "--set", "grid.domain=[0, 1]")
    assert (forecast.exit_code, list(tmp_path.iterdir())) == (0, [])
    for line in ("members +1\n", "cells +1,000 ", "steps +113,350 ", "store size +408 kB", r"estimated time +[\d.]+ s"):
        assert re.search(line, forecast.stdout)
    assert command("run", "example1", "-o", "out.zarr").exit_code == 0
    assert gpuagg.open("out.zarr")["steps"].to_numpy().tolist() == [113_350]


def test_a_failed_member_gives_exit_code_1_and_advice():
    ran = command("run", "example5", "-o", "out.zarr", "--backend", "numpy", "--set", "grid.domain=[0, 1.2]", *COARSE)
    assert ran.exit_code == 1
    assert re.search(r"0 done, 1 failed.*\n.*right edge.*Widen grid\.domain", ran.stderr)
    assert re.search(r"mass_at_edge.*Widen grid\.domain", command("info", "out.zarr").stdout)


def test_a_warning_is_one_plain_line():
    ran = command("run", "example1", "-o", "out.zarr", "--backend", "numpy", "--set", "model.diffusion=0", *COARSE)
    assert ran.exit_code == 0
    assert ran.stderr.startswith("warning: the diffusion A is bounded or zero.")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["run", "absent.toml", "-o", "out.zarr"], "neither a study file nor a bundled study"),
        (["run", "example1"], "-o out.zarr"),
        (["run", "example1", "-o", "out.zarr", "--backend", "cupy"], "cupy"),
        (["run", "example1", "-o", "out.zarr", "--set", "grid.dx"], "KEY=VALUE"),
        (["run", "example1", "-o", "out.zarr", "--set", "time.mu=9"], "largest allowed is 4.90196"),
        (["run", "example1", "-o", "out.zarr", "--set", "model.diffusion=sqrt(u)"], "unbounded slope"),
        (["info", "absent.zarr"], "no store"),
        (["plot", ".", "-o", "a.png"], "not a gpuagg store"),
    ],
)
def test_bad_input_gives_exit_code_2_and_writes_nothing(tmp_path, arguments, named):
    ran = command(*arguments)
    assert (ran.exit_code, ran.stdout, list(tmp_path.iterdir())) == (2, "", [])
    assert named in ran.stderr


def test_overwrite_is_needed_to_replace_another_study():
    arguments = "run", "example1", "-o", "out.zarr", *COARSE
    other = ["--set", "time.save=3"]
    assert [command(*arguments, *more).exit_code for more in ([], [], other, [*other, "--overwrite"])] == [0, 0, 2, 0]


def test_scheduler_runs_on_that_cluster(client):
    from distributed import get_task_stream

    with get_task_stream(client) as tasks:
        ran = command("run", "threshold", "-o", "out.zarr", "--scheduler", client.scheduler.address, *COARSE)
    assert ran.exit_code == 0
    assert len({task["worker"] for task in tasks.data}) == 2
    local = gpuagg.run(gpuagg.Study("threshold", {"grid.dx": 0.01, "time.end": 0.1}))
    assert np.array_equal(gpuagg.open("out.zarr")["u"], local["u"])


def test_a_scheduler_that_does_not_answer_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("gpuagg.ensemble.executors.cluster._CONNECT_SECONDS", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        ran = command("run", "example1", "-o", "out.zarr", "--scheduler", f"tcp://127.0.0.1:{ours.getsockname()[1]}")
    assert (ran.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert "cannot reach a Dask scheduler" in ran.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_shows_the_time_left_and_ctrl_c_gives_130():
    ours, theirs = os.openpty()
    arguments = ["run", "example1", "-o", "out.zarr", "--set", "grid.dx=2e-5", "--set", "time.save=2"]
    environment = {key: value for key, value in os.environ.items() if not key.startswith("TTY_")} | {"TERM": "xterm"}
    # A shell starts its background jobs with SIGINT ignored, and their children inherit that.
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); import gpuagg.__main__"
    with subprocess.Popen([sys.executable, "-c", script, *arguments], stderr=theirs, env=environment) as process:
        try:
            shown, deadline = b"", time.monotonic() + 120
            while not re.search(rb"% of the work on 1 member, .* left", shown):
                assert time.monotonic() < deadline, shown
                shown += os.read(ours, 4096) if select.select([ours], [], [], 1)[0] else b""
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
            os.close(ours)
            os.close(theirs)
    assert gpuagg.open("out.zarr")["status"].to_numpy().tolist() == [0]


def test_help_imports_nothing_heavy():
    ran = subprocess.run([sys.executable, "-X", "importtime", "-m", "gpuagg", "--help"], capture_output=True, text=True)
    assert "Usage: gpuagg" in ran.stdout
    assert not re.search(r"\| +(numpy|numba|dask|zarr|xarray|pydantic|matplotlib)\b", ran.stderr)


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        (["--workers=2", "--workers", "1"], "--workers is given 2 times, and only its last value counts: 1."),
        (["-o", "a.zarr", "--out=b.zarr"], "--out is given 2 times, and only its last value counts: b.zarr."),
        (["--set=time.end=1", "--set=time.end=0.1"], "--set time.end=1 has no effect, because a later --set"),
        (["--set=time.save=2", "--set=time={end=0.1}"], "--set time.save=2 has no effect, because a later --set"),
        (["--set=time={end=0.1}", "--set=time.save=2", "--set=time.save=2", "--dry-run"], None),
    ],
)
def test_no_repeated_value_is_dropped_in_silence(options, warning):
    ran = command("run", "example1", "--dry-run", "--backend=numpy", "--set=grid.dx=0.05", *options)
    assert ran.exit_code == 0
    assert f"warning: {warning}" in ran.stderr if warning else "warning" not in ran.stderr


@pytest.mark.parametrize("name", sorted(get_command(app).commands))
def test_every_command_notes_repeated_options(name):
    for option in get_command(app).commands[name].params:
        if option.param_type_name == "option" and not option.multiple and (option.secondary_opts or not option.is_flag):
            words = [*option.opts, *option.secondary_opts] if option.is_flag else [f"{option.opts[-1]}=1"] * 2
            assert "last" in command(name, *words, "--help").stderr
    assert "warning" not in command(name, "--help").stderr
