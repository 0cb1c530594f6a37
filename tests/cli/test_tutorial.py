"""The tutorial's commands, as they stand in it."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd

import gpuagg
from tests.support.commands import command

TEXT = (Path(__file__).parents[2] / "docs/tutorial.md").read_text(encoding="utf-8")


def numbers(table):
    return np.array([line.split()[1:] for line in table.splitlines()[2:]], float)


def test_the_commands_give_what_the_tutorial_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    printed = ""
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", TEXT, re.M | re.S):
        if language == "sh":
            for line in block.splitlines():
                ran = command(*shlex.split(line)[1:])
                assert ran.exit_code == 0, ran.stderr
                printed = ran.stdout
        elif language == "python":
            exec(block, {})
            indices = dict(re.findall(r"^(\w+) +([\d.]+)$", capsys.readouterr().out, re.M))
            assert float(indices["k"]) > 0.9 > 0.1 > max(float(indices["a0"]), float(indices["uc"]))
        elif language == "toml":
            assert set(block.splitlines()) <= set(Path("mine.toml").read_text().splitlines())
        elif not language:
            assert re.sub(r"\.\d+", "", printed).splitlines()[:2] == re.sub(r"\.\d+", "", block).splitlines()[:2]
            # Another processor's round-off leads the search along another path.
            widths = np.abs(numbers(block)[:, 2] - numbers(block)[:, 1])[:, None]
            assert (np.abs(numbers(printed) - numbers(block)) < 0.2 * widths).all()

    fitted, sweep = pd.read_csv("fit.csv"), pd.read_csv("sweep.csv").query("k >= 1")
    assert ((fitted["low"] < [1.2, 0.07, 9]) & (fitted["high"] > [1.2, 0.07, 9])).all()
    np.testing.assert_allclose(sweep["peak"], 10 + sweep["k"] / sweep["a0"], rtol=2e-3)
    groups = gpuagg.open("split.zarr")["groups"][0].values.tolist()
    assert (groups[:3], groups[-1]) == ([1, 1, 1], 2)
    assert {path.name for path in tmp_path.glob("*.png")} >= {"split.png", "member.png", "indices.png", "fit.png"}
