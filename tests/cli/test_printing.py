"""No console's encoding and no closed pipe ends a command, or loses its files."""

import errno
import io
import os
import subprocess
import sys

import pandas as pd
import pytest
from typer.main import get_command
from typer.testing import CliRunner

from gpuagg import printing
from gpuagg.cli import app
from tests.support import heat

STUDY = """
[model]
flux = "α * v"
diffusion = "0.1 * u"
[initial]
blocks = [[0, 1, 1]]
[grid]
dx = 0.1
[time]
end = 1
[sweep.sample]
method = "saltelli"
base = 8
[sweep.sample.ranges]
"α" = { uniform = [0.3, 0.7] }
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(STUDY, encoding="utf-8")


def piped_on_windows(*arguments):
    return CliRunner(charset="cp1252").invoke(app, arguments, catch_exceptions=False)


def test_a_greek_name_is_printed_as_its_escape_and_written_as_it_is():
    pd.DataFrame(heat.counts()).to_csv("counts.csv", index=False)
    pd.DataFrame({"α": [0.5]}).to_csv("members.csv", index=False)
    assert piped_on_windows("run", "study.toml", "-o", "out.zarr").exit_code == 0
    for arguments in (
        ("run", "study.toml", "--dry-run", "--set=sweep={table = 'members.csv'}"),
        ("info", "out.zarr"),
        ("sensitivity", "out.zarr", "--of=centre"),
        ("fit", "study.toml", "counts.csv", "--scale=300", "-o", "fit.csv"),
    ):
        ran = piped_on_windows(*arguments)
        assert (ran.exit_code, "\\u03b1" in ran.stdout) == (0, True)
    assert pd.read_csv("fit.csv")["parameter"].tolist() == ["α"]


def test_the_help_is_plain_ascii():
    for name in get_command(app).commands:
        assert piped_on_windows(name, "--help").stdout.isascii()


def test_a_command_whose_pipes_are_closed_still_writes_its_files():
    reader, writer = os.pipe()
    os.close(reader)
    arguments = ["converge", "example1", "--backend=numpy", "--dx=0.05", "--reference=0.02", "-o", "errors.csv"]
    ran = subprocess.run([sys.executable, "-m", "gpuagg", *arguments], stdout=writer, stderr=writer)
    os.close(writer)
    assert (ran.returncode, len(pd.read_csv("errors.csv"))) == (0, 1)


def test_an_answer_is_printed_though_its_file_cannot_be_written():
    piped_on_windows("run", "study.toml", "-o", "out.zarr")
    ran = piped_on_windows("sensitivity", "out.zarr", "--of=centre", "-o", "study.toml/indices.csv")
    assert (ran.exit_code, "Sobol indices" in ran.stdout, "cannot write" in ran.stderr) == (2, True, True)


def test_an_answer_that_a_full_disk_loses_is_pointed_out(monkeypatch, capsys):
    class Full(io.StringIO):
        def write(self, _):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(sys, "stdout", Full())
    printing.show("the answer")
    assert "No space left" in capsys.readouterr().err
