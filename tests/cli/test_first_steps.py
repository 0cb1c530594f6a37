"""What a new user meets: the starter study, the help, members by their values, and the gallery."""

import re
import tomllib
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import gpuagg
from gpuagg.study.source import bundled_files
from scripts import gallery
from tests.support.commands import command
from tests.support.studies import study


def test_new_writes_a_study_that_runs_and_never_replaces_a_file(tmp_path):
    path = tmp_path / "mine.toml"
    assert command("new", path).exit_code == 0
    # A steady group peaks at uc + k / a0.
    assert gpuagg.run(path)["peak"][0, -1].item() == pytest.approx(20, rel=1e-3)
    again = command("new", path, "--from", "herds")
    assert (again.exit_code, "exists already" in again.stderr, "[parameters]" in path.read_text()) == (2, True, True)
    assert command("new", tmp_path / "herds.toml", "--from", "herds").exit_code == 0
    assert len(gpuagg.Study(tmp_path / "herds.toml")) == 5120
    assert "Did you mean 'herds'" in command("new", tmp_path / "x.toml", "--from", "herd").stderr


def test_the_starter_s_commented_keys_are_valid(tmp_path):
    command("new", tmp_path / "mine.toml")
    text = re.sub(r"(?m)^# (\[.*\]$|\w+ = )", r"\1", (tmp_path / "mine.toml").read_text())
    keys = tomllib.loads(text)
    del keys["model"]["flux"]
    keys["model"]["attraction"] += " * k"
    sample = keys["sweep"].pop("sample")
    assert (len(gpuagg.Study(keys)), len(gpuagg.Study(keys | {"sweep": {"sample": sample | {"members": 4}}}))) == (
        21,
        4,
    )


def test_the_help_cuts_off_no_command_and_offers_completion():
    shown = command("--help").stdout
    assert ("..." in shown.split("Commands:")[1], "--install-completion" in shown) == (False, True)


def test_a_bare_parameter_in_set_is_pointed_to_its_table():
    assert "Did you mean 'parameters.k'?" in command("run", "herds", "--set", "k=0.1", "--dry-run").stderr


def test_members_are_found_by_their_values_and_drawn_together(tmp_path):
    source = study("c * v", "d * u", sweep={"grid": {"c": [0, 1, 2], "d": [0.001, 0.01, 0.1]}}, end=0.05)
    result = gpuagg.run(source | {"solver": {"tolerance": 0.01}}, tmp_path / "out.zarr")
    axes = gpuagg.draw(result, ax=Figure().add_subplot(), member=[0, {"c": 1.2, "d": 0.04}, "d=0.01, c=2"])
    assert [line.get_label().split(":")[0] for line in axes.lines] == ["member 0", "member 5", "member 7"]
    plot = ("plot", tmp_path / "out.zarr", "-o", tmp_path / "a.png", "--member")
    assert command(*plot, "c=2,d=0.1").exit_code == 0
    for member, cause in (("c=9", "outside the sweep"), ("e=1", "unknown swept parameter"), ("c=", "such as k=0.2")):
        assert cause in command(*plot, member).stderr


def test_the_gallery_has_each_bundled_study_as_it_is_now():
    assert set(gallery.ENTRIES) == set(bundled_files(".toml"))
    assert (Path(__file__).parents[2] / "docs/gallery.md").read_text(encoding="utf-8") == gallery.page()
