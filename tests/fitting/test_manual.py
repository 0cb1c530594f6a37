"""The manual's recipes, as they stand in it, and what the command shows of a fit."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import gpuagg
from gpuagg.plot.fit import fit as draw_fit
from tests.support import heat
from tests.support.commands import command

TEXT = (Path(__file__).parents[2] / "docs/how-to/fitting.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", TEXT, re.M | re.S)


@pytest.mark.filterwarnings("ignore::gpuagg.GpuaggWarning")
def test_the_recipes_give_a_band_around_the_fit_and_one_chain():
    names = {"gpuagg": gpuagg}
    exec("".join(blocks("python")), names)
    low, high = names["band"]
    dx = float(low["x"][1] - low["x"][0])
    assert low.sum() * dx < 2 < high.sum() * dx < 2.5
    assert dict(names["posterior"].sizes) == {"chain": 1, "draw": 2000}
    assert list(names["posterior"]) == ["k", "a0", "uc"]


def test_the_scratch_assay_s_study_fits_wells_with_a_known_answer_and_draws_each():
    """Even wells grow logistically, and tell nothing of D."""
    source = tomllib.loads(blocks("toml")[-1])
    source["fit"] |= {"scale": 1430, "columns": {"time": "Time", "x": "Position", "count": ["A", "B"]}}
    source["grid"]["dx"], source["sweep"]["sample"]["ranges"]["D"] = 19, {"uniform": [100, 200]}
    time = np.repeat([0, 24, 48], 38)
    wells = {name: (121.55 / (1 + lack * np.exp(-0.06 * time))).round() for name, lack in (("A", 1), ("B", 4))}
    with pytest.warns(gpuagg.GpuaggWarning, match="do not determine D"):
        found = gpuagg.fit(source, {"Time": time, "Position": np.tile(np.arange(25, 1900, 50), 3), **wells})
    assert found["best"].sel(parameter="g").item() == pytest.approx(0.06, rel=0.02)

    figure = Figure(layout="constrained")
    draw_fit(found, figure)
    assert [axes.get_ylabel() for axes in figure.subfigs[0].axes] == ["A", "", "B", ""]
    for half in figure.subfigs:
        explained = {text.get_text() for text in half.legends[0].get_texts()}
        marks = [mark for axes in half.axes for mark in (*axes.lines, *axes.collections)]
        assert {mark.get_label() for mark in marks} <= explained


def test_the_command_prints_a_bound_as_one(tmp_path):
    (tmp_path / "study.toml").write_text(
        'model = { flux = "0.5 * v", diffusion = "(0.1 + k) * u" }\ninitial.blocks = [[0, 1, 1]]\n'
        "grid.dx = 0.1\ntime.end = 1\nfit.scale = 300\nsweep.sample.ranges.k.loguniform = [1e-7, 1]\n"
    )
    pd.DataFrame(heat.counts() | {"count": (300 * heat.masses(0.5, 0.1)).round()}).to_csv(tmp_path / "counts.csv")
    ran = command("fit", str(tmp_path / "study.toml"), str(tmp_path / "counts.csv"))
    assert ran.exit_code == 0, ran.stderr
    assert re.search(r"^k +< 0\.0\d+  \(bounded on one side only\)$", ran.stdout, re.M)
